"""Keeping cuts true to the outages' power flows: shifting the old ones, and making new ones."""

from dataclasses import replace
from functools import reduce

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.flow.limits import security_bands_pu
from rvsim.flow.outage_cuts import OutageCuts
from rvsim.flow.outage_results import vm_limits_pu
from rvsim.flow.outage_slopes import OutageSlopes
from rvsim.flow.outages import power_flow_after
from rvsim.flow.sensitivities import Sensitivities
from rvsim.scenario.security import Security
from rvsim.scheduling.outage_survey import NO_OUTAGES, Operating, Survey, Voltages
from rvsim.scheduling.pool import Pool, SolverCache

_BUSES_AN_OUTAGE, _OUTAGES_A_BUS, _CUTS_A_VOLTAGE = 5, 3, 4
# A cut that misses by the first gets new slopes. A miss of less than the second is none.
STALE_PU, SURPRISE_PU = 5e-4, 5e-5
_IDLE_PU = 0.015  # a cut this far inside its aim is dropped
_MANY_CUTS = 400  # beyond these, only those that bind are kept
_BUSES_A_TASK = 30_000  # buses times outages


def excess_pu(cuts: OutageCuts, point: Operating) -> tuple[Floats, Floats]:
    """Return how far each cut's estimate is beyond its limit, and beyond its aim."""
    vm_pu = cuts.at(point.flows[0].vm_pu, point.setting)
    limit_pu, aim_pu = security_bands_pu(cuts, point.margins)
    return cuts.outward * (vm_pu - limit_pu), cuts.outward * (vm_pu - aim_pu)


def missed_pu(cuts: OutageCuts | None, survey: Survey) -> Floats:
    """By surveyed voltage: how much worse it is than the worst of its cuts says; inf with none."""
    voltages = survey.voltages
    said_pu = np.full(len(voltages.bus), -np.inf)
    if cuts:
        found, at = _among(cuts.pairs, voltages.pairs)
        np.maximum.at(said_pu, at, excess_pu(cuts, survey.point)[1][found])
    return voltages.over_pu - said_pu


def surprised(cuts: OutageCuts | None, survey: Survey) -> bool:
    """Return whether a voltage is wanting, and worse than its cuts say."""
    wanting = survey.voltages.wanting & _worst(survey.voltages)
    return bool((missed_pu(cuts, survey)[wanting] > SURPRISE_PU).any())


def _among(pairs: Ints, others: Ints) -> tuple[Bools, Ints]:
    """Return which of `pairs` are among `others`, and where."""
    found, order = np.isin(pairs, others), np.argsort(others)
    return found, order[np.searchsorted(others, pairs[found], sorter=order)]


def carried(cuts: OutageCuts | None, survey: Survey, kept: Ints = NO_OUTAGES) -> OutageCuts | None:
    """Return another hour's cuts for this one: a voltage's move together, until its worst is exact.

    Idle cuts are dropped, unless they have one of the `kept` numbers of pairs.
    """
    if not cuts:
        return None
    voltages, missed = survey.voltages, missed_pu(cuts, survey)
    # A plant that holds its voltage says nothing of a cut that was made with it at its limit.
    missed = np.where(voltages.by_outage, missed, np.minimum(missed, 0.0))
    found, at = _among(cuts.pairs, voltages.pairs)
    cuts = _moved(cuts.only(found), missed[at], voltages.added_pu[at])
    return cuts.only((excess_pu(cuts, survey.point)[1] > -_IDLE_PU) | np.isin(cuts.pairs, kept))


def _trued(cuts: OutageCuts, survey: Survey, raised: Bools) -> OutageCuts:
    """Return the cuts, with those that bind without need eased.

    The worst cut of each `raised` voltage is made exact. The others hold where they were made.
    """
    voltages, missed = survey.voltages, missed_pu(cuts, survey)
    found, at = _among(cuts.pairs, voltages.pairs)
    cuts = cuts.only(found)
    over_pu = excess_pu(cuts, survey.point)[1]
    own_miss_pu = voltages.over_pu[at] - over_pu
    eased = (own_miss_pu < 0) & (over_pu > -STALE_PU)
    exact = eased | (raised[at] & (own_miss_pu > 0) & (own_miss_pu <= missed[at]))
    return _moved(cuts, own_miss_pu * exact, np.where(exact, voltages.added_pu[at], cuts.added_pu))


def _moved(cuts: OutageCuts, stricter_pu: Floats, added_pu: Floats) -> OutageCuts:
    """Return the cuts with their estimates that much nearer to their aims, and a new `added_pu`."""
    shift_pu = cuts.outward * (stricter_pu - (added_pu - cuts.added_pu))
    return replace(cuts, vm_pu=cuts.vm_pu + shift_pu, added_pu=added_pu)


def _worst(voltages: Voltages) -> Bools:
    """Return the voltages that deserve cuts: each outage's worst few, and each bus's worst few."""
    chosen = voltages.by_outage.copy()
    for group, most in (
        (voltages.outage, _BUSES_AN_OUTAGE),
        (2 * voltages.bus + voltages.side, _OUTAGES_A_BUS),
    ):
        chosen[chosen] = _ranks(group[chosen], -voltages.over_pu[chosen]) < most
    return chosen


def _ranks(group: Ints, key: Floats | Ints) -> Ints:
    """Return each element's place within its group, by rising key."""
    order, ranks = np.lexsort((key, group)), np.empty(len(group), np.int64)
    ranks[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return ranks


def renewed(
    pool: Pool,
    security: Security,
    cuts: OutageCuts | None,
    survey: Survey,
    movable: Bools,
    stale_pu: float,
) -> OutageCuts | None:
    """Return this hour's cuts mended, and a new one for each voltage missed by `stale_pu`."""
    voltages, point = survey.voltages, survey.point
    missed = missed_pu(cuts, survey)
    wanted, near = _worst(voltages) & (missed > stale_pu), np.isinf(missed) & ~voltages.wanting
    # While there is room, a voltage that is only near gets a cut too, which may save a round.
    roomy = len(cuts or ()) + np.count_nonzero(wanted) <= _MANY_CUTS
    wanted &= voltages.wanting | (near & roomy)
    raised = voltages.by_outage & (voltages.over_pu > 0) & ~wanted
    old, new = cuts and _trued(cuts, survey, raised), voltages.only(wanted)
    outages = np.unique(new.outage)
    groups = np.array_split(outages, 1 + len(outages) * len(point.flows[0].v_pu) // _BUSES_A_TASK)
    tasks = [(security, point, new.only(np.isin(new.outage, g)), movable) for g in groups if len(g)]
    parts = [one for one in (old, *(c for part in pool.map(_cuts, tasks) for c in part)) if one]
    if not parts:
        return None
    found = replace(reduce(OutageCuts.plus, parts), weight=cuts.weight if cuts else 1.0)
    found = found.only(_ranks(found.pairs, -np.arange(len(found))) < _CUTS_A_VOLTAGE)
    over_pu = excess_pu(found, point)[1]
    return found.only(
        (over_pu.argsort().argsort() >= len(found) - _MANY_CUTS) | (over_pu > -STALE_PU)
    )


def _cuts(
    solvers: SolverCache, task: tuple[Security, Operating, Voltages, Bools]
) -> list[OutageCuts]:
    """Make a cut for each voltage, from the Jacobian after its outage and at its worst load."""
    security, point, voltages, movable = task
    network, found = solvers.flow(point.hour.outages).network, []
    limits_pu = vm_limits_pu(network.grid, security.vm_pu)
    try:
        slopes = OutageSlopes(network, point.loads[0], point.setting, point.flows[0], movable)
    except RuntimeError:  # the Jacobian is singular
        return []
    for outage, load in np.unique([voltages.outage, voltages.load], axis=1).T.tolist():
        own = voltages.only((voltages.outage == outage) & (voltages.load == load))
        moment, start = point.at_load(load)
        power = power_flow_after(solvers, moment.outages, security.outages[outage])
        if (start := power.solve(moment.injections, point.setting, start).start) is None:
            continue
        try:
            after = Sensitivities(power.network, moment.injections, point.setting, start)
        except RuntimeError:
            continue
        given = own.outage, own.bus, own.side, limits_pu[:, own.bus].T, own.added_pu, own.vm_pu
        found.append(OutageCuts(*given, *slopes.terms(after, own.bus)))
    return found
