"""The ranked N-1 study of a grid as its file gives it."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from rvsim import feedback
from rvsim.errors import Fault, InputError, choice_faults, option, range_faults
from rvsim.feedback import Progress, no_progress
from rvsim.flow.contingencies import BaseCase, OutageList, list_outages, outage_of
from rvsim.flow.outage_results import OutageResult
from rvsim.grid.injections import at_factor
from rvsim.grid.model import Grid
from rvsim.grid.moment import Moment
from rvsim.grid.system import System
from rvsim.methods.elite_ga.settings import probability_faults
from rvsim.runs.spec import MAX_SEED
from rvsim.scheduling.outages import try_on
from rvsim.scheduling.pool import Pool, SolverCache

Ranking = Literal["betweenness", "severity"]
STATUSES = ("unsolved", "islanded", "violation", "ok")
_MOST_VOLTAGES = 5_000_000


@dataclass(frozen=True)
class ContingencyOptions:
    q_limits: bool = True
    by: Ranking = "betweenness"
    probabilities: Mapping[str, float] = field(default_factory=dict)
    samples: int | None = None  # Monte Carlo draws; None: every outage
    seed: int = 0
    voltages: bool = False  # give every bus's voltage under every outage

    def check(self, grid: Grid) -> None:
        """Raise `InputError` with every fault in these options."""
        causes = probability_faults(grid, self.probabilities)
        if faults := [
            *choice_faults("by", self.by, ("betweenness", "severity")),
            *range_faults("samples", 1 if self.samples is None else self.samples, 1, 10**9),
            *range_faults("seed", self.seed, 0, MAX_SEED),
            *(Fault("", option("probabilities"), cause) for cause in causes),
        ]:
            raise InputError(*faults)

    def voltage_count(self, grid: Grid) -> int:
        """Return buses times outages, which measures the study's work too."""
        return len(grid.buses) * min(len(grid.branches), self.samples or len(grid.branches))


def contingency_figures(
    system: System, pool: Pool, options: ContingencyOptions, progress: Progress = no_progress
) -> dict[str, Any]:
    """Solve and rank the outages. `left_out` names the branches that were not studied."""
    grid = system.grid
    options.check(grid)
    voltages = options.voltages and options.voltage_count(grid) <= _MOST_VOLTAGES
    if options.voltages and not voltages:
        feedback.notice("`vm` is left out: a voltage for every bus and outage would be too many")
    point = BaseCase(Moment(at_factor(grid), grid.idle), system.initial).with_start(
        SolverCache(system), options.q_limits
    )
    cases = list_outages(system, point, options.probabilities, options.samples, options.seed)
    outages = (outage_of(grid, k) for k in cases.branches.tolist())
    trial = point.trial(outages, q_limits=options.q_limits, keep_states=voltages)
    intact, *found = try_on(pool, trial, progress).results.values()
    numbers, buses = list(map(str, grid.bus_index)), list(grid.bus_index.values())

    def figures(outcome: OutageResult) -> dict[str, Any]:
        if outcome.vm_pu is None:
            return outcome_figures(outcome)
        vm_pu = dict(zip(numbers, outcome.vm_pu[buses].tolist(), strict=True))
        return outcome_figures(outcome) | {"vm": vm_pu}

    rows = [head | figures(one) for head, one in zip(case_figures(grid, cases), found, strict=True)]
    order = np.argsort(-cases.betweenness_mw.round(9), kind="stable").tolist()
    if options.by == "severity":
        order.sort(key=lambda k: _severity(found[k]), reverse=True)
    counts = Counter(outcome.status for outcome in found)
    studied = {grid.outage_labels[k] for k in cases.branches}
    return {
        "grid": grid.name,
        "branches_in_service": cases.total,
        "counts": {status: counts[status] for status in STATUSES},
        "left_out": [label for label in dict.fromkeys(grid.outage_labels) if label not in studied],
        "intact": figures(intact),
        "outages": [rows[k] for k in order],
    }


def outcome_figures(outcome: OutageResult) -> dict[str, Any]:
    """Return an outage's result as plain values. One that does not exist is NaN."""
    return {
        "status": outcome.status,
        "converged": outcome.converged,
        "reason": outcome.reason,
        "loss_mw": outcome.loss_mw,
        "vm_min": outcome.vm_min_pu,
        "vm_max": outcome.vm_max_pu,
        "loading": outcome.loading,
        "unserved_mw": outcome.unserved_mw,
        "cut_off": outcome.cut_off,
        "violations": [str(violation) for violation in outcome.violations],
    }


def case_figures(grid: Grid, cases: OutageList) -> list[dict[str, Any]]:
    return [
        {
            "branch": grid.outage_labels[branch],
            "name": grid.branches.name[branch],
            "betweenness_mw": float(carried_mw),
            "probability": float(chance),
        }
        for branch, carried_mw, chance in zip(
            cases.branches, cases.betweenness_mw, cases.chance, strict=True
        )
    ]


def _severity(outcome: OutageResult) -> tuple[bool, float, float]:
    """Return the sort key: no solution, lost load, then violations in pu and shares of ratings."""
    excess = sum(abs(found.amount) for found in outcome.violations if found.kind != "unserved")
    return not outcome.converged, outcome.unserved_mw, round(excess, 9)
