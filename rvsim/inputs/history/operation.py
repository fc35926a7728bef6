"""What any form of history says, by part of the grid, before the scenario's devices are known."""

from dataclasses import dataclass, field

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.grid.devices import Bank
from rvsim.grid.model import Grid
from rvsim.inputs.history.times import Timing
from rvsim.scenario.profile import CONSTANT, Nominal, Profile

SET_POINTS_PU = 0.5, 1.5


@dataclass(eq=False)
class Operation:
    """A grid's operation. Each series is (hours, parts of an hour), and NaN where it is unknown."""

    grid: Grid  # with the parts that only the history has, out of service
    profile: Profile
    notices: list[str] = field(default_factory=list)
    step_minutes: int = 60  # the ticks that play every value of it
    is_history: bool = False  # it is more than a load profile
    states_all: bool = False  # a bus without a series of Mvar had the grid file's shunt
    units_on: dict[int, Bools] = field(default_factory=dict)
    branches_on: dict[int, Bools] = field(default_factory=dict)
    branches_unharmed: dict[int, Bools] = field(default_factory=dict)  # False: a forced outage
    set_points_pu: dict[int, Floats] = field(default_factory=dict)  # by generator
    ratios: dict[int, Floats] = field(default_factory=dict)  # by branch: `ratio` over `ratio_to`
    shunts_mvar: dict[int, Floats] = field(default_factory=dict)  # by bus, its banks included
    banks_mvar: dict[str, Floats] = field(default_factory=dict)  # by id of the grid's own banks
    positions: dict[str, Floats] = field(default_factory=dict)  # by a device's id or name
    listed_devices: set[str] = field(default_factory=set)  # those of them that must exist
    solved_vm_pu: Floats | None = None  # (hours, parts, buses)
    solved_loss_mw: Floats | None = None


@dataclass(frozen=True, eq=False)
class Followed:
    """One quantity of all loads or generators: each has its `share` of one column of `values`."""

    values: Floats  # (times, columns)
    column: Ints
    share: Floats

    @classmethod
    def each(cls, values: Floats) -> "Followed":
        return cls(values, np.arange(values.shape[1]), np.ones(values.shape[1]))

    def total(self, counted: Bools) -> Floats:
        weights = np.bincount(self.column, self.share * counted, self.values.shape[1])
        return np.asarray(self.values @ weights)


def profile_of(
    grid: Grid, timing: Timing, load_p: Followed, load_q: Followed, *generation: Followed
) -> Profile:
    """Return the profile of these MW and Mvar. Its first series is the total demand.

    Without `generation`, the units follow that demand from their output in the grid file.
    """
    loads, units = grid.loads, grid.generators
    total_mw = load_p.total(loads.in_service)
    base_mw = float(loads.s_mva.real @ loads.in_service)
    columns = [total_mw / base_mw if base_mw else np.ones(len(total_mw))]
    series, nominal = [], []
    for followed in (load_p, load_q, *generation):
        values = followed.values
        high, low = values.max(axis=0), values.min(axis=0)
        varying, peak = np.flatnonzero(high > low), np.where(high >= -low, high, low)
        own = np.full(values.shape[1], CONSTANT)
        own[varying] = len(columns) + np.arange(len(varying))
        columns += [values[:, k] / peak[k] for k in varying]
        series.append(own[followed.column])
        nominal.append(peak[followed.column] * followed.share)
    if not generation:
        series += [np.zeros(len(units), np.int64)] * 2
        nominal += [units.p_mw, units.q_mvar]
    factors = timing.by_hour(np.column_stack(columns))
    divided = factors.shape[1] > 1
    return Profile(
        timing.hours,
        factors.mean(axis=1) if divided else factors[:, 0],
        None,
        series[0],
        series[1],
        series[2],
        within_hour=factors if divided else None,
        timezone=timing.timezone,
        generator_q_series=series[3],
        own_nominal=Nominal(nominal[0] + 1j * nominal[1], nominal[2] + 1j * nominal[3]),
    )


def own_banks(grid: Grid) -> list[Bank]:
    """Return the grid file's banks, locked or not."""
    return list({bank.id: bank for bank in (*grid.banks, *grid.locked_banks)}.values())


def in_pu(values: Floats, base_kv: float) -> Floats:
    """Return voltage set points that are in pu or in kV, in pu. 0 or less stands for none."""
    values = np.where(values > 0, values, np.nan)
    return values / base_kv if base_kv and (values > SET_POINTS_PU[1]).any() else values


def implausible(set_points_pu: Floats) -> Bools:
    return (set_points_pu < SET_POINTS_PU[0]) | (set_points_pu > SET_POINTS_PU[1])
