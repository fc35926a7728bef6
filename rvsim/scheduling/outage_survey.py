"""Solving outages at one setting, and listing the voltages that come near their limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.flow.limits import VM_TOLERANCE_PU, Violation
from rvsim.flow.margins import Margins
from rvsim.flow.outage_cuts import LOWER, pair_numbers, pair_parts
from rvsim.flow.outage_results import Trial, vm_limits_pu
from rvsim.flow.outages import voltages_after
from rvsim.flow.result import Flow, FlowStart, violations
from rvsim.grid.injections import Injections
from rvsim.grid.model import Outages
from rvsim.grid.moment import Moment
from rvsim.scenario.security import Security
from rvsim.scheduling.outages import BUSES_A_TASK, try_on
from rvsim.scheduling.pool import Pool, SolverCache

NO_OUTAGES = np.zeros(0, np.int64)
_CUSHION_PU = 2e-4  # cuts aim this far inside, for the error of their slopes
_NEAR_PU = 0.002  # a voltage this near to its aim is listed
_BINDING_PU, _NO_EFFECT_PU = 3e-4, 2e-5
_ERROR_PU = 1e-4  # at the forecast's extremes, an estimate that is this sure will do
_SPARED = 0.2  # of a margin: missing it by less is not worth another round
# An outage with no solution is tried at these shares of the load. At the first that has one, the
# buses that drop most count as this far below their limit, or more.
_LIGHTER, _SAGGING_BUSES, _SAG_PU = (0.9, 0.75, 0.5), 3, 0.02
_OUTWARD = np.array([-1.0, 1.0])[:, None, None]


@dataclass(frozen=True, eq=False)
class Operating:
    """An hour at one setting, with the intact grid solved at each of the loads to be tried."""

    hour: Moment
    setting: Floats
    margins: Margins
    loads: tuple[Injections, ...]  # the hour's own, then the forecast's extremes
    flows: tuple[Flow, ...]
    broken: frozenset[tuple[str, str]]  # the kind and place of each limit that the hour breaks

    def at_load(self, load: int) -> tuple[Moment, FlowStart | None]:
        """Return the hour at one of `loads` or, past their end, at a lighter load, and a start."""
        own, lighter = self.hour.injections, load - len(self.loads)
        injections = self.loads[load] if lighter < 0 else own.plus(own, _LIGHTER[lighter] - 1)
        return replace(self.hour, injections=injections), self.flows[load * (lighter < 0)].start


def operating(
    pool: Pool,
    hour: Moment,
    setting: Floats,
    margins: Margins,
    extremes: Sequence[Injections] = (),
    start: FlowStart | None = None,
) -> Operating | None:
    """Solve an hour, also with each of these changes to its load. None: it has no solution."""
    loads = [hour.injections, *map(hour.injections.plus, extremes)]
    flows, broken = pool.map(_intact, [(hour.outages, loads, setting, start)])[0]
    if not flows[0].converged:
        return None
    solved = [k for k, flow in enumerate(flows) if flow.converged]
    kept = tuple(loads[k] for k in solved), tuple(flows[k] for k in solved)
    places = frozenset((one.kind, one.where) for one in broken)
    return Operating(hour, setting, replace(margins, cuts=None), *kept, places)


def _intact(
    solvers: SolverCache, task: tuple[Outages, list[Injections], Floats, FlowStart | None]
) -> tuple[list[Flow], list[Violation]]:
    outages, (own, *others), setting, start = task
    power = solvers.flow(outages)
    flow = power.solve(own, setting, start)
    flows = [power.solve(load, setting, flow.start) for load in others if flow.converged]
    return [flow, *flows], violations(power.network, flow)


class Voltages(NamedTuple):
    """Voltages after outages, each against one of its limits. All fields have the same length."""

    outage: Ints
    bus: Ints
    side: Ints
    vm_pu: Floats
    beyond_pu: Floats  # its limit; below 0 within it
    over_pu: Floats  # its aim, which is the limit less the margin
    added_pu: Floats  # what the outage adds to the bus's margin
    load: Ints  # at which it is worst; see `Operating.at_load`
    by_outage: Bools  # the outage, and not the intact grid, brings it there

    def only(self, kept: Bools | Ints) -> "Voltages":
        return Voltages._make(one[kept] for one in self)

    @property
    def pairs(self) -> Ints:
        return pair_numbers(self.outage, self.bus, self.side)

    @property
    def broken(self) -> Bools:
        return self.by_outage & (self.beyond_pu > VM_TOLERANCE_PU / 2)

    @property
    def wanting(self) -> Bools:
        """Whether it breaks its limit, or misses too much of its margin."""
        margin_pu = np.maximum(self.over_pu - self.beyond_pu - _CUSHION_PU, 0.0)
        allowed_pu = _CUSHION_PU + VM_TOLERANCE_PU / 2 + _SPARED * margin_pu
        return self.broken | self.by_outage & (self.over_pu > allowed_pu)


@dataclass(frozen=True, eq=False)
class Survey:
    """What some outages do to an operating point."""

    point: Operating
    voltages: Voltages  # those that are near their aim, and those that were asked for
    unsolved: Ints  # the outages that have no solution

    @property
    def insecure(self) -> Ints:
        return np.union1d(self.unsolved, self.voltages.outage[self.voltages.broken])

    @property
    def near(self) -> Ints:
        """The outages that have no solution, or a voltage that is listed."""
        return np.union1d(self.unsolved, self.voltages.outage)

    @property
    def binding(self) -> Ints:
        """The outages that bring a voltage to its aim."""
        voltages = self.voltages
        return np.unique(voltages.outage[voltages.by_outage & (voltages.over_pu > -_BINDING_PU)])

    @property
    def faults(self) -> tuple[int, int, float]:
        """Most serious first: the intact grid's broken limits, insecure outages, missed margins."""
        missed_pu = float(self.voltages.over_pu[self.voltages.wanting].sum())
        return len(self.point.broken), len(self.insecure), missed_pu

    def without(self, outages: Ints) -> "Survey":
        voltages = self.voltages.only(~np.isin(self.voltages.outage, outages))
        return Survey(self.point, voltages, np.setdiff1d(self.unsolved, outages))


def near_outages(pool: Pool, security: Security, point: Operating, among: Ints) -> Ints:
    """Return those outages that the screen does not clear, at any of the point's loads."""
    margins, found = point.margins, set[int]()
    inset_pu = margins.vm_pu + (0.0 if margins.swing_pu is None else margins.swing_pu)
    shift_pu = 0.0 if margins.shift_pu is None else _OUTWARD[:, 0] * margins.shift_pu
    for load, flow in enumerate(point.flows):
        moved_pu = _OUTWARD[:, 0] * np.nan_to_num(flow.vm_pu - point.flows[0].vm_pu)
        near_pu = inset_pu + shift_pu - np.maximum(moved_pu, 0.0)
        trial = replace(_trial(security, point, load, among), near_pu=near_pu, keep_states=False)
        found |= try_on(pool, trial).results.keys()
    return among[sorted(found)]


def surveyed(
    pool: Pool, security: Security, point: Operating, outages: Ints, pairs: Ints
) -> Survey:
    """Solve these outages. The voltages that have a number in `pairs` are listed in any case."""
    tasks = 1 + len(outages) * len(point.loads) * len(point.flows[0].v_pu) // BUSES_A_TASK
    parts = [(security, point, part, pairs) for part in np.array_split(outages, tasks)]
    voltages, unsolved = zip(*pool.map(_survey, parts), strict=True)
    joined = Voltages(*map(np.concatenate, zip(*voltages, strict=True)))
    return Survey(point, joined, np.concatenate(unsolved))


def _trial(security: Security, point: Operating, load: int, outages: Ints) -> Trial:
    (moment, start), listed = point.at_load(load), tuple(security.outages[k] for k in outages)
    return Trial(moment, point.setting, start, listed, security.vm_pu, kinds=("voltage",))


def _survey(
    solvers: SolverCache, task: tuple[Security, Operating, Ints, Ints]
) -> tuple[Voltages, Ints]:
    (security, point, outages, pairs), grid = task, solvers.system.grid
    watched = solvers.flow(point.hour.outages).network.watched
    limit_pu, aim_pu = point.margins.vm_bands_pu(vm_limits_pu(grid, security.vm_pu))
    own_limit_pu = point.margins.vm_bands_pu(vm_limits_pu(grid, None))[0]
    # Both are (loads, outages, buses).
    after_pu = np.array(
        [
            voltages_after(solvers, _trial(security, point, load, outages), _ERROR_PU * (load > 0))
            for load in range(len(point.loads))
        ]
    )
    after_pu[..., ~watched] = np.nan
    intact_pu = np.array([flow.vm_pu for flow in point.flows])[:, None]
    unsolved, lighter = np.isnan(after_pu[0]).all(axis=1), np.zeros(len(outages), np.int64)
    for k in np.flatnonzero(unsolved).tolist():
        lighter[k], lighter_pu = _at_lighter_load(solvers, security, point, outages[k : k + 1])
        drop_pu = np.where(watched, lighter_pu - intact_pu[0, 0], np.nan)
        sagging, after_pu[:, k] = np.argsort(drop_pu)[:_SAGGING_BUSES], np.nan
        after_pu[0, k, sagging] = np.minimum(lighter_pu, limit_pu[LOWER] - _SAG_PU)[sagging]

    added_pu = np.maximum(_swing_pu(after_pu) - _swing_pu(intact_pu), 0.0) + _CUSHION_PU
    # With no solution at an extreme, the buses that drop most get a margin that asks for more.
    for k in np.flatnonzero(np.isnan(after_pu).all(axis=2).any(axis=0) & ~unsolved).tolist():
        sagging = np.argsort(after_pu[0, k] - intact_pu[0, 0])[:_SAGGING_BUSES]
        room_pu = np.maximum(after_pu[0, k] - aim_pu[LOWER], 0.0)
        added_pu[LOWER, k, sagging] = room_pu[sagging] + _SAG_PU / 2
    over_pu = _OUTWARD * (after_pu[0] - aim_pu[:, None]) + added_pu
    listed = over_pu > -_NEAR_PU
    outage, bus, side = pair_parts(asked := pairs[np.isin(pair_parts(pairs)[0], outages)])
    listed[side, np.searchsorted(outages, outage), bus] = True
    cells = side, row, bus = np.nonzero(listed & ~np.isnan(after_pu[0]))
    outward, vm_pu = 2.0 * side - 1, after_pu[:, row, bus]
    pushed = np.fmax.reduce(outward * (vm_pu - intact_pu[:, 0, bus])) > _NO_EFFECT_PU
    stricter = outward * (limit_pu - own_limit_pu)[side, bus] < 0
    # A limit that the intact grid breaks is chased already, and at a higher price.
    kept = outward * (intact_pu[0, 0, bus] - own_limit_pu[side, bus]) <= VM_TOLERANCE_PU
    voltages = Voltages(
        outages[row],
        bus,
        side,
        vm_pu[0],
        outward * (vm_pu[0] - limit_pu[side, bus]),
        over_pu[cells],
        added_pu[cells],
        np.maximum(lighter[row], np.nan_to_num(outward * vm_pu, nan=-np.inf).argmax(axis=0)),
        (pushed | stricter) & kept,
    )
    return voltages.only(voltages.by_outage | np.isin(voltages.pairs, asked)), outages[unsolved]


def _at_lighter_load(
    solvers: SolverCache, security: Security, point: Operating, outage: Ints
) -> tuple[int, Floats]:
    """Return the first lighter load at which an outage has a solution, and its voltages or NaN."""
    for load in range(len(point.loads), len(point.loads) + len(_LIGHTER)):
        (vm_pu,) = voltages_after(solvers, _trial(security, point, load, outage))
        if not np.isnan(vm_pu).all():
            break
    return load, vm_pu


def _swing_pu(vm_pu: Floats) -> Floats:
    """Return how far the loads along the first axis lower and raise each voltage from the first."""
    return _OUTWARD * (np.array([np.fmin.reduce(vm_pu), np.fmax.reduce(vm_pu)]) - vm_pu[0])
