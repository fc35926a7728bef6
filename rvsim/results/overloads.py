"""Which of a run's overloads voltage control cannot remove."""

from collections import Counter
from dataclasses import replace
from typing import Any

from rvsim.flow.result import violations
from rvsim.grid.system import System
from rvsim.loop.records import HourRecord
from rvsim.opf.problem import SMALL_BUSES, Problem, SolverName
from rvsim.scheduling.pool import SolverCache

_MOST_SOLVES = 6


class Overloads:
    """Collects each overloaded branch's worst hour."""

    def __init__(self, system: System, solver: SolverName = "auto") -> None:
        self._solver = solver
        self._system, self._hours = system, Counter[str]()
        self._worst: dict[str, tuple[float, HourRecord]] = {}

    def add(self, hour: HourRecord) -> None:
        for violation in hour.violations:
            if violation.kind == "loading":
                self._hours[violation.where] += 1
                if violation.amount > self._worst.get(violation.where, (0.0,))[0]:
                    self._worst[violation.where] = violation.amount, hour

    def lasting(self) -> list[dict[str, Any]]:
        """The branches that the optimal power flow leaves overloaded in their worst hour.

        It has the true load, continuous devices and no budget, and keeps the voltage limits first.
        """
        solvers, left, found = SolverCache(self._system), dict[int, dict[str, float]](), []
        for branch, (excess, hour) in sorted(self._worst.items(), key=lambda item: -item[1][0]):
            if hour.step not in left and len(left) < _MOST_SOLVES:
                left[hour.step] = _least_overloads(solvers, self._solver, hour)
            if (least := left.get(hour.step, {}).get(branch)) is not None:
                found.append(
                    {
                        "branch": branch,
                        "hours": self._hours[branch],
                        "time": hour.time,
                        "loading_percent": round(100 * (1 + excess), 2),
                        "least_loading_percent": round(100 * (1 + least), 2),
                    }
                )
        return found


def _least_overloads(
    solvers: SolverCache, solver: SolverName, hour: HourRecord
) -> dict[str, float]:
    """By branch label: the share over its rating at the hour's best setting."""
    system, injections, outages = (
        solvers.system,
        hour.moment.injections,
        hour.moment.outages,
    )
    opf = solvers.opf(outages).using(solver, Counter())
    problem = Problem(hour.moment, *system.bounds(hour.setting))
    if len(system.grid.buses) > SMALL_BUSES:  # a note is not worth minutes
        problem = replace(problem, rough=True, optional=True, near=hour.setting)
    best = opf.solve(problem)
    if not best.solved or best.feasible:
        return {}
    engine = solvers.flow(outages)
    broken = violations(engine.network, engine.solve(injections, best.setting))
    least = {one.where: one.amount for one in broken if one.kind == "loading"}
    if best.lasting is not None:  # the solution has not chased these
        for branch, loading in zip(
            best.lasting.branches.tolist(), best.lasting.loading, strict=True
        ):
            if (label := system.grid.branch_labels[branch]) in least:
                least[label] = min(least[label], float(loading) - 1)
    return least


def overload_note(overload: dict[str, Any]) -> str:
    return (
        "no setting removes the overload of branch {branch}: it carried {loading_percent:g} % of "
        "its rating at {time}, and {least_loading_percent:g} % at the best setting"
    ).format(**overload)
