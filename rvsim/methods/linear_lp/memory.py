"""What one closed-loop plan hands on to the next."""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from rvsim import codec
from rvsim.arrays import Floats
from rvsim.methods.linear_lp.relaxed import RelaxedHour
from rvsim.scheduling.protocol import Request


@dataclass(frozen=True, eq=False)
class Memory:
    ideals: list[RelaxedHour]
    step: int
    bars: Floats  # by hour from `step`, as `Fitting` takes them

    def packed(self) -> bytes:
        """It is stored with every hour, so it is kept small: single precision tells a drift."""
        kept = []
        for ideal in dict.fromkeys(self.ideals):
            given = ideal.case.injections
            rough = replace(given, load_mva=given.load_mva.astype(np.complex64))
            kept.append(replace(ideal, case=replace(ideal.case, injections=rough)))
        return zlib.compress(codec.encode(replace(self, ideals=kept)), 1)


def recalled(request: Request) -> Memory:
    """From the request's first hour on. Bars do not outlast a change of outages."""
    first = request.hours[0]
    none = np.zeros((0, 2, len(request.allowance.positions)))
    if not request.memory:
        return Memory([], first.step, none)
    memory = codec.decode(zlib.decompress(request.memory), Memory)
    valid = memory.step <= first.step and memory.ideals[0].case.outages == first.outages
    bars = memory.bars[first.step - memory.step :][: len(request.hours)] if valid else none
    return Memory(memory.ideals, first.step, bars)
