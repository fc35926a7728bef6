"""Loads and generation that an outside simulator sets in place of the profile."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rvsim.arrays import Floats
from rvsim.grid.injections import Injections
from rvsim.grid.moment import Moment
from rvsim.grid.system import System

Quantity = Literal["load_mw", "load_mvar", "generation_mw", "generation_mvar"]


@dataclass(frozen=True)
class Override:
    """A bus's load or generation, as an outside simulator has set it."""

    bus: int  # an index
    quantity: Quantity
    value: float | None  # None: the quantity follows the profile again
    lasting: bool = False  # whether it outlasts the hour in which it is set


def merge_overrides(standing: Iterable[Override], new: Iterable[Override]) -> tuple[Override, ...]:
    latest = {(o.bus, o.quantity): o for o in (*standing, *new)}
    return tuple(o for o in latest.values() if o.value is not None)


def with_overrides(
    system: System, moment: Moment, setting: Floats, overrides: tuple[Override, ...]
) -> tuple[Moment, Floats]:
    """Apply overrides. Loads become constant power. Generation is shared equally by the bus's
    units, or is negative load if none can take it (a slack's MW, a regulating unit's Mvar)."""
    if not overrides:
        return moment, setting
    given, units, setting = moment.injections, system.grid.generators, setting.copy()
    load_mva, p_mw, q_mvar = given.load_mva.copy(), given.gen_p_mw.copy(), given.gen_q_mvar.copy()
    running = units.in_service.copy()
    running[list(moment.outages.generators)] = False
    for override in sorted(overrides, key=lambda o: o.quantity.startswith("generation")):
        active = override.quantity.endswith("_mw")
        load = (load_mva.real if active else load_mva.imag)[:, override.bus]
        if override.quantity.startswith("load"):
            load[:] = override.value, 0.0, 0.0
            continue
        able = (units.bus == override.bus) & ~(units.slack if active else units.regulates)
        if not (able & units.in_service).any():
            load[0] -= override.value
        elif (able := able & running).any():
            (p_mw if active else q_mvar)[able] = override.value / able.sum()
            controlled = system.p_units if active else system.q_units
            setting[system.part["p" if active else "q"]][able[controlled]] = np.nan
    return replace(
        moment, injections=Injections(load_mva, p_mw, q_mvar, given.by_load_mva)
    ), setting
