"""The ranked N-1 study of one state of a grid."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from rvsim import feedback
from rvsim.errors import Fault, InputError, choice_faults, option, range_faults
from rvsim.feedback import Progress, no_progress
from rvsim.flow.contingencies import BaseCase, OutageList, list_outages, outage_of
from rvsim.flow.outage_results import OutageResult
from rvsim.flow.outages import takes_effect
from rvsim.grid.model import Grid, Outages
from rvsim.grid.network import Network
from rvsim.methods.elite_ga.settings import probability_faults
from rvsim.runs.spec import MAX_SEED
from rvsim.scheduling.outages import try_on
from rvsim.scheduling.pool import Pool, SolverCache
from rvsim.studies.outage_cases import Subject

Ranking = Literal["betweenness", "severity"]
STATUSES = ("unsolved", "islanded", "violation", "ok")
_MOST_VOLTAGES = 5_000_000
_NO_BRANCH = {"branch": None, "name": "", "betweenness_mw": np.nan, "probability": np.nan}


@dataclass(frozen=True)
class ContingencyOptions:
    """The options of `rvsim contingencies`."""

    q_limits: bool = True
    by: Ranking = "betweenness"
    probabilities: Mapping[str, float] = field(default_factory=dict)
    samples: int | None = None  # Monte Carlo draws; None: every outage
    seed: int = 0
    voltages: bool = False  # give every bus's voltage under every outage
    outages: Mapping[str, Outages] | None = None  # by label; None: those of the branches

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
        count = len(grid.branches if self.outages is None else self.outages)
        return len(grid.buses) * min(count, self.samples or count)


def contingency_figures(
    subject: Subject, pool: Pool, options: ContingencyOptions, progress: Progress = no_progress
) -> dict[str, Any]:
    """Solve and rank the outages. `left_out` names the branches that were not studied."""
    grid, security = subject.system.grid, subject.security
    options.check(grid)
    voltages = options.voltages and options.voltage_count(grid) <= _MOST_VOLTAGES
    if options.voltages and not voltages:
        feedback.notice("`vm` is left out: a voltage for every bus and outage would be too many")
    ((point, cases, listed),) = pool.map(_prepared, [(subject.point, options)])
    rows = {f"branch:{head['branch']}": head for head in case_figures(grid, cases)}
    trial = point.trial(listed.values(), q_limits=options.q_limits, keep_states=voltages)
    if security:
        trial = replace(trial, vm_pu=security.vm_pu, rating_percent=security.rating_percent)
    intact, *results = try_on(pool, trial, progress).results.values()
    found = list(zip(listed, results, strict=True))
    if options.by == "severity":
        found.sort(key=lambda pair: _severity(pair[1], bool(subject.facts)), reverse=True)
    buses = list(grid.bus_index.values())
    numbers = list(map(str, grid.bus_index)) if voltages else []

    def figures(outcome: OutageResult) -> dict[str, Any]:
        plain = outcome_figures(outcome)
        plain["insecure"] = outcome.insecure
        if voltages:
            vm_pu = np.full(len(buses), np.nan) if outcome.vm_pu is None else outcome.vm_pu[buses]
            plain["vm"] = dict(zip(numbers, vm_pu.tolist(), strict=True))
        return plain

    outages = [{**rows.get(k, _NO_BRANCH), **figures(one), "outage": k} for k, one in found]
    counts, studied = Counter(row["status"] for row in outages), {row["branch"] for row in outages}
    return {
        "grid": grid.name,
        **subject.facts,
        "branches_in_service": cases.total,
        "counts": {status: counts[status] for status in STATUSES},
        "insecure_outages": sum(row["insecure"] for row in outages),
        "left_out": [label for label in dict.fromkeys(grid.outage_labels) if label not in studied],
        "intact": figures(intact),
        "outages": outages,
    }


def _prepared(
    solvers: SolverCache, task: tuple[BaseCase, ContingencyOptions]
) -> tuple[BaseCase, OutageList, dict[str, Outages]]:
    """Return the solved base case, its branches' weights, and the outages to try, by label."""
    (point, options), system, grid = task, solvers.system, solvers.system.grid
    point, network = point.with_start(solvers, options.q_limits), point.power_flow(solvers).network
    cases = list_outages(
        system, point, options.probabilities, options.samples, options.seed, network
    )
    branches = cases.branches[np.argsort(-cases.betweenness_mw.round(9), kind="stable")].tolist()
    drawn = {f"branch:{grid.outage_labels[k]}": outage_of(grid, k) for k in branches}
    if options.outages is None:
        return point, cases, drawn
    return point, cases, _chosen(network, drawn, options.outages)


def _chosen(
    network: Network, drawn: dict[str, Outages], wanted: Mapping[str, Outages]
) -> dict[str, Outages]:
    """Return the wanted outages: the single branches that were `drawn`, then any other that
    takes out something live."""
    singles = {f"branch:{label}" for label in network.grid.outage_labels}
    return {label: out for label, out in drawn.items() if label in wanted} | {
        label: out
        for label, out in wanted.items()
        if label not in singles and takes_effect(network, out)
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
            "betweenness_mw": carried_mw,
            "probability": chance,
        }
        for branch, carried_mw, chance in zip(
            cases.branches.tolist(),
            cases.betweenness_mw.tolist(),
            cases.chance.tolist(),
            strict=True,
        )
    ]


def _severity(outcome: OutageResult, security_first: bool) -> tuple[bool, bool, float, float]:
    """Return the sort key: no solution, lost load, then violations in pu and shares of ratings.

    With `security_first`, a broken voltage limit comes before lost load.
    """
    excess = sum(abs(found.amount) for found in outcome.violations if found.kind != "unserved")
    insecure = security_first and outcome.insecure
    return not outcome.converged, insecure, outcome.unserved_mw, round(excess, 9)
