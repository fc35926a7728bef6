"""The method's account of a plan, as plain JSON."""

from typing import Any

import numpy as np

from rvsim.methods.linear_lp.partition import ties
from rvsim.methods.linear_lp.slp import SlpResult
from rvsim.methods.linear_lp.solver import SlpSolver
from rvsim.scheduling.protocol import Request


def diagnostics(
    solver: SlpSolver,
    request: Request,
    ideals: list[SlpResult | None],
    finals: dict[int, SlpResult],
) -> dict[str, Any]:
    """`ideals` is by hour, None where it was remembered; `finals` have their devices on steps."""
    steps = [hour.step for hour in request.hours]
    solved = {outcome: step for step, outcome in zip(steps, ideals, strict=True) if outcome}
    longest = max(solved or finals.values(), key=lambda outcome: outcome.iterations)
    rows = [
        [steps[t], *_figures(ideals[t]), *_figures(final), _verdict(final)]
        for t, final in finals.items()
    ]
    columns = ["Ideal loss (MW)", "Iterations", "Loss on steps (MW)", "Further iterations"]
    return {
        "iterations": longest.iterations,
        "further_iterations": max(final.iterations for final in finals.values()),
        "hours_solved": len(solved),
        "subsystems": solver.coordinator.blocks.count,
        "tie_lines": len(ties(solver.system, solver.owner)),
        "charts": [_convergence(f"step {solved.get(longest, steps[0])}", longest)],
        "tables": [
            {"title": "Hours", "columns": ["Step", *columns, "Limits"], "rows": rows},
            *subsystem_tables(solver),
        ],
    }


def _figures(outcome: SlpResult | None) -> list[float | None]:
    if outcome is None or outcome.point is None:
        return [None, None]
    return [round(outcome.point.loss_mw, 6), outcome.iterations]


def _verdict(outcome: SlpResult) -> str:
    point = outcome.point
    if point is None or point.relaxed:
        return "no solution"
    return "met" if point.feasible else f"missed by the worth of {point.worst_pu:.5f} pu"


def _convergence(name: str, outcome: SlpResult) -> dict[str, Any]:
    series = [{"name": name, "x": list(range(len(outcome.losses_mw))), "y": outcome.losses_mw}]
    labels = {"x_label": "Iteration", "y_label": "Loss (MW)", "kind": "line"}
    return {"title": "Loss after each AC correction", **labels, "series": series}


def subsystem_tables(solver: SlpSolver) -> list[dict[str, Any]]:
    """A table of them, if there are several."""
    system, owner, count = solver.system, solver.owner, solver.coordinator.blocks.count
    buses, branches, cut = system.grid.buses, system.grid.branches, ties(system, owner)
    ends = np.append(branches.from_bus[cut], branches.to_bus[cut])
    counts = [np.bincount(owner[of], minlength=count) for of in (~buses.auxiliary, ends)]
    rows = np.column_stack([np.arange(1, count + 1), *counts]).tolist()
    table = {"title": "Subsystems", "columns": ["Subsystem", "Buses", "Tie lines"], "rows": rows}
    return [table] if count > 1 else []
