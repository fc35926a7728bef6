"""The state that one closed-loop plan passes to the next."""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from rvsim import codec
from rvsim.arrays import Floats
from rvsim.methods.linear_lp.relaxed import RelaxedHour
from rvsim.scheduling.protocol import Request


@dataclass(frozen=True, eq=False)
class Memory:
    """What one plan passes to the next."""

    ideals: list[RelaxedHour]  # the relaxed hours; the fields keep the names that runs store
    step: int
    bars: Floats  # the repair's position bounds, by hour from `step`

    def packed(self) -> bytes:
        """Return it as bytes. Loads are in single precision, which is enough to measure drift."""
        kept = []
        for hour in dict.fromkeys(self.ideals):
            given = hour.case.moment.injections
            rough = replace(given, load_mva=given.load_mva.astype(np.complex64))
            kept.append(
                replace(
                    hour,
                    case=replace(hour.case, moment=replace(hour.case.moment, injections=rough)),
                )
            )
        return zlib.compress(codec.encode(replace(self, ideals=kept)), 1)


def recalled(request: Request) -> Memory:
    """Return the memory from the request's first hour on. New outages void the position bounds."""
    first = request.hours[0]
    none = np.zeros((0, 2, len(request.allowance.positions)))
    if not request.memory:
        return Memory([], first.step, none)
    memory = codec.decode(zlib.decompress(request.memory), Memory)
    valid = memory.step <= first.step and memory.ideals[0].case.moment.outages == first.outages
    bounds = memory.bars[first.step - memory.step :][: len(request.hours)] if valid else none
    return Memory(memory.ideals, first.step, bounds)
