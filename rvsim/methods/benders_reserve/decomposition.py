"""One hour's best setting, with no thought of wear: the paper's loop, and our refinement of it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.grid.system import System
from rvsim.methods.benders_reserve.cut import BendersCut, benders_cut
from rvsim.methods.benders_reserve.master import climb, climb_at, least_loss, master
from rvsim.methods.benders_reserve.scoring import Case, Point, assess, best_of, less_breach
from rvsim.methods.benders_reserve.search import DirectSearch, Subproblem, subproblem
from rvsim.methods.benders_reserve.settings import Settings
from rvsim.methods.benders_reserve.together import Search, ask
from rvsim.scheduling.pool import Workbench

CLIMB_ROUNDS, PINNED_ROUNDS = 8, 4  # master problems in one climb, with devices free and fixed
_OTHER_ROUNDINGS = 3
_ON_A_STEP = 0.05
_SLIGHT = 0.01  # of the units' weighted Mvar at the critical point

Stop = Literal["stop rule", "iteration cap", "nothing to search", "undecomposed"]


@dataclass(frozen=True)
class Iteration:
    master_mvar: float  # Q_RS after the master, with the limits on
    margin: float
    standing_mvar: float  # the subproblem's Q_RS at the master's devices
    found_mvar: float  # and at its own
    candidates: int


@dataclass(frozen=True)
class Account:
    stop: Stop
    iterations: tuple[Iteration, ...] = ()


def most_reserve(
    system: System, case: Case, setting: Floats, settings: Settings
) -> Search[tuple[Point, Account]]:
    """The paper's method, or the undecomposed solution that it is compared with."""
    if settings.decompose:
        point, account = yield from _decomposed(system, case, setting, settings)
    else:
        point, account = (yield from ask(assess, case, setting)), Account("undecomposed")
        point = yield from _all_at_once(system, case, point, point)
    if less_breach(0, point.breach):
        point = best_of(case, point, (yield from ask(_mended, case, point)))
    return point, account


def _decomposed(
    system: System, case: Case, setting: Floats, settings: Settings
) -> Search[tuple[Point, Account]]:
    positions, iterations, cuts = system.positions(setting), list[Iteration](), list[BendersCut]()
    first, last = np.sort([system.positions(case.low), system.positions(case.high)], axis=0)
    stop: Stop = "iteration cap"
    point = yield from ask(master, case, Point(setting), positions, ())
    for _ in range(settings.max_iterations):
        if (first == last).all() or not (sub := (yield from ask(subproblem, case, point))):
            stop = "nothing to search"
            break
        search = DirectSearch(sub, first, last)
        found = yield from search.run(positions)
        standing_mvar, found_mvar = search.reserve_mvar(positions), search.reserve_mvar(found)
        iterations.append(
            Iteration(point.value, point.margin, standing_mvar, found_mvar, len(search.scored))
        )
        cuts.append((yield from ask(benders_cut, sub, found, first, last)))
        epsilon_mvar = settings.epsilon * abs(standing_mvar)
        mends = less_breach(search.breach(found), search.breach(positions))
        settled = found_mvar <= standing_mvar + epsilon_mvar and not mends
        if settled and not _is_news(cuts, sub, system.values(positions), epsilon_mvar):
            stop = "stop rule"
            break
        trial = yield from ask(master, case, point, found, tuple(cuts))
        if less_breach(point.breach, trial.breach) and (found != positions).any():
            # The units cannot follow the devices so far: from now on they go half the way at most.
            halfway = positions + np.trunc((found - positions) / 2).astype(np.int64)
            first = np.where(found < positions, halfway, first)
            last = np.where(found > positions, halfway, last)
        else:
            point, positions = trial, found
    # The room that the cuts kept for the devices goes back to the generators.
    point = yield from ask(climb_at, case, point, positions, PINNED_ROUNDS)
    return point, Account(stop, tuple(iterations))


def _is_news(cuts: list[BendersCut], sub: Subproblem, values: Floats, epsilon_mvar: float) -> bool:
    """Whether the last cut takes back a gain that the master had counted on."""
    vm_pu = np.abs(np.nan_to_num(sub.start.v_pu))
    *counted, bound = (cut.at_devices(values) + cut.by_vm_pu @ vm_pu for cut in cuts)
    slight_mvar = _SLIGHT * abs(float(sub.participation @ sub.critical_mvar))
    if not counted:
        return bool(cuts[-1].by_vm_pu.any())
    return bool(min(counted) > bound + max(epsilon_mvar, slight_mvar))


def _mended(bench: Workbench, case: Case, point: Point) -> Point:
    """The subproblem cannot see the units' limits; where they are the trouble, Ipopt can."""
    relaxed = least_loss(bench, case, point)
    return climb_at(bench, case, relaxed, bench.system.positions(relaxed.setting), PINNED_ROUNDS)


def _all_at_once(system: System, case: Case, point: Point, start: Point) -> Search[Point]:
    """Climb from `start` with continuous devices, round, and climb again; or keep `point`."""
    relaxed = yield from ask(climb, case, start, CLIMB_ROUNDS)
    if not system.devices:
        return best_of(case, point, relaxed)
    tried = yield [
        (climb_at, case, relaxed, positions, PINNED_ROUNDS)
        for positions in _roundings(system, relaxed.setting)
    ]
    return best_of(case, point, *tried)


def _roundings(system: System, setting: Floats) -> list[Ints]:
    """The nearest positions, then the same with one doubtful device rounded the other way."""
    nearest = system.positions(setting)
    off = system.ideal(setting) - nearest
    found = [nearest]
    for device in np.argsort(-np.abs(off), kind="stable")[:_OTHER_ROUNDINGS]:
        if abs(off[device]) > _ON_A_STEP:
            found.append(nearest.copy())
            found[-1][device] += int(np.sign(off[device]))
    return found


def most_margin(system: System, case: Case, start: Point) -> Search[Point]:
    """The refinement: the same master on the true load margin, with the devices in it."""
    point, thrifty = yield [(assess, case, start.setting), (least_loss, case, start)]
    return (yield from _all_at_once(system, case, point, best_of(case, point, thrifty)))
