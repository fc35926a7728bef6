"""One hour's best setting, with no thought of wear: the paper's loop, and our refinement of it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.grid.system import System
from rvsim.methods.pool import Workbench
from rvsim.methods.reserve.cut import BendersCut, benders_cut
from rvsim.methods.reserve.master import climb, climb_at, least_loss, master
from rvsim.methods.reserve.scoring import Case, Point, assess, best_of, less_breach
from rvsim.methods.reserve.search import DirectSearch, subproblem
from rvsim.methods.reserve.settings import Settings
from rvsim.methods.reserve.together import Search, ask

CLIMB_ROUNDS, PINNED_ROUNDS = 8, 4  # master problems in one climb, with devices free and fixed
_CANDIDATE_BUSES, _FEWEST_CANDIDATES = 25_000, 100  # a candidate's time grows with the buses
_OTHER_ROUNDINGS = 3
_ON_A_STEP = 0.05

Stop = Literal["stop rule", "iteration cap", "repeated setting", "no subproblem", "undecomposed"]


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
    positions = system.positions(setting)
    ends = np.array([system.positions(case.low), system.positions(case.high)])
    most = max(_CANDIDATE_BUSES // len(system.grid.buses), _FEWEST_CANDIDATES)
    stop: Stop = "iteration cap"
    iterations, cuts, seen = list[Iteration](), list[BendersCut](), {tuple(positions)}
    point = yield from ask(master, case, Point(setting), positions, ())
    for _ in range(settings.max_iterations):
        if (ends[0] == ends[1]).all() or not (sub := (yield from ask(subproblem, case, point))):
            stop = "no subproblem"
            break
        search = DirectSearch(sub, ends.min(axis=0), ends.max(axis=0), most)
        found = yield from search.run(positions)
        standing_mvar, found_mvar = search.reserve_mvar(positions), search.reserve_mvar(found)
        iterations.append(
            Iteration(point.value, point.margin, standing_mvar, found_mvar, len(search.scored))
        )
        mends = less_breach(search.scored[tuple(found)][0], search.scored[tuple(positions)][0])
        settled = found_mvar <= standing_mvar + settings.epsilon_mvar and not mends
        # Before its first cut, the master has left the devices no room on purpose.
        if cuts and (settled or tuple(found) in seen):
            stop = "stop rule" if settled else "repeated setting"
            break
        seen.add(tuple(positions := found))
        cuts.append((yield from ask(benders_cut, sub, positions)))
        point = yield from ask(master, case, point, positions, tuple(cuts))
    # The room that the cuts kept for the devices goes back to the generators.
    point = yield from ask(climb_at, case, point, positions, PINNED_ROUNDS)
    return point, Account(stop, tuple(iterations))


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
