"""One hour's best setting with no budget: the paper's Benders loop, and its refinement.

The master maximises Z <= Σ δ (Q_cr - Q) + each cut, with Q_cr and δ held. The subproblem takes its
δ from the curve without reactive limits. We depart from the paper as follows.

- With different δ, the master's Q_RS and the subproblem's cannot be compared. So the stop rule
  compares the subproblem's answer with the master's devices, both in the subproblem's terms. It
  waits while the newest cut takes back a gain that the master had counted on.
- The subproblem keeps the master's Q_cr, which with limits off would be several times larger.
- It can ask for more than the units can absorb. The devices then go half as far at most.
- After the loop, masters without cuts take back the room left over, each kept only if Q_RS grows.
- Taps join the banks in the subproblem, and free MW and Mvar join the set points in the master.
- The paper has one operating point and no budget.

`refined` starts from the paper's result, or from least loss if that has more margin.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.grid.system import System
from rvsim.methods.benders_reserve.cut import BendersCut, benders_cut
from rvsim.methods.benders_reserve.master import least_loss, master, maximise, maximise_at
from rvsim.methods.benders_reserve.scoring import (
    Candidate,
    ReserveCase,
    assess,
    best_of,
    violates_less,
)
from rvsim.methods.benders_reserve.search import DirectSearch, Subproblem, subproblem
from rvsim.methods.benders_reserve.settings import Settings
from rvsim.scheduling.batching import Search, ask
from rvsim.scheduling.pool import SolverCache

FREE_ROUNDS, PINNED_ROUNDS = 8, 4  # master problems in one search, with devices free and fixed
_OTHER_ROUNDINGS, _FEW_DEVICES = 3, 40  # among more devices, one's rounding hardly counts
_ON_A_STEP = 0.05
_SLIGHT = 0.01  # of the units' weighted Mvar at the critical point

Stop = Literal["stop rule", "iteration cap", "nothing to search", "undecomposed", "refinement"]


@dataclass(frozen=True)
class Iteration:
    """The figures of one round of the Benders loop."""

    master_mvar: float  # Q_RS after the master, with the limits on
    margin: float
    standing_mvar: float  # the subproblem's Q_RS at the master's devices
    found_mvar: float  # and at its own
    candidates: int


@dataclass(frozen=True)
class History:
    """The rounds of a Benders loop, and why it stopped."""

    stop: Stop
    iterations: tuple[Iteration, ...] = ()


def most_reserve(
    system: System, case: ReserveCase, setting: Floats, settings: Settings
) -> Search[tuple[Candidate, History]]:
    """Maximise Q_RS by the paper's decomposition, or else as one undecomposed problem."""
    if settings.decompose:
        point, history = yield from _decomposed(system, case, setting, settings)
    else:
        point, history = (yield from ask(assess, case, setting)), History("undecomposed")
        point = yield from _undecomposed(system, case, point, point)
    if violates_less(0, point.violation):
        point = best_of(case, point, (yield from ask(_repaired, case, point)))
    return point, history


def _decomposed(
    system: System, case: ReserveCase, setting: Floats, settings: Settings
) -> Search[tuple[Candidate, History]]:
    positions, iterations, cuts = system.positions(setting), list[Iteration](), list[BendersCut]()
    first, last = np.sort([system.positions(case.low), system.positions(case.high)], axis=0)
    stop: Stop = "iteration cap"
    point = yield from ask(master, case, Candidate(setting), positions, ())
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
        repairs = violates_less(search.violation(found), search.violation(positions))
        converged = found_mvar <= standing_mvar + epsilon_mvar and not repairs
        if converged and not _cut_tightens(cuts, sub, system.values(positions), epsilon_mvar):
            stop = "stop rule"
            break
        trial = yield from ask(master, case, point, found, tuple(cuts))
        if violates_less(point.violation, trial.violation) and (found != positions).any():
            # The units cannot follow the devices so far: from now on they go half the way at most.
            halfway = positions + np.trunc((found - positions) / 2).astype(np.int64)
            first = np.where(found < positions, halfway, first)
            last = np.where(found > positions, halfway, last)
        else:
            point, positions = trial, found
    # The room that the cuts kept for the devices goes back to the generators.
    point = yield from ask(maximise_at, case, point, positions, PINNED_ROUNDS)
    return point, History(stop, tuple(iterations))


def _cut_tightens(
    cuts: list[BendersCut], sub: Subproblem, values: Floats, epsilon_mvar: float
) -> bool:
    """Return whether the last cut removes a gain that the master had counted on."""
    vm_pu = np.abs(np.nan_to_num(sub.start.v_pu))
    *counted, bound = (cut.at_devices(values) + cut.by_vm_pu @ vm_pu for cut in cuts)
    slight_mvar = _SLIGHT * abs(float(sub.participation @ sub.critical_mvar))
    if not counted:
        return bool(cuts[-1].by_vm_pu.any())
    return bool(min(counted) > bound + max(epsilon_mvar, slight_mvar))


def _repaired(solvers: SolverCache, case: ReserveCase, point: Candidate) -> Candidate:
    """Restart from least loss, which heeds the units' limits that the subproblem ignores."""
    relaxed = least_loss(solvers, case, point)
    return maximise_at(
        solvers, case, relaxed, solvers.system.positions(relaxed.setting), PINNED_ROUNDS
    )


def _undecomposed(
    system: System, case: ReserveCase, point: Candidate, start: Candidate
) -> Search[Candidate]:
    """Maximise from `start` with continuous devices, round, and maximise again; or keep `point`."""
    relaxed = yield from ask(maximise, case, start, FREE_ROUNDS)
    if not system.devices:
        return best_of(case, point, relaxed)
    tried = yield [
        (maximise_at, case, relaxed, positions, PINNED_ROUNDS)
        for positions in _roundings(system, relaxed.setting)
    ]
    return best_of(case, point, *tried)


def _roundings(system: System, setting: Floats) -> list[Ints]:
    """Return the nearest positions, and variants with one device rounded the other way."""
    nearest = system.positions(setting)
    off = system.relaxed_positions(setting) - nearest
    found = [nearest]
    others = _OTHER_ROUNDINGS if len(off) <= _FEW_DEVICES else 0
    for device in np.argsort(-np.abs(off), kind="stable")[:others]:
        if abs(off[device]) > _ON_A_STEP:
            found.append(nearest.copy())
            found[-1][device] += int(np.sign(off[device]))
    return found


def most_margin(system: System, case: ReserveCase, start: Candidate) -> Search[Candidate]:
    """Maximise the true load margin with the same master, devices included (`refined`)."""
    point, economical = yield [(assess, case, start.setting), (least_loss, case, start)]
    return (yield from _undecomposed(system, case, point, best_of(case, point, economical)))
