"""The diagnostics of a `linear-lp` plan: iterations, each hour's loss, and the subsystems."""

import numpy as np

from rvsim.methods.linear_lp.partition import ties
from rvsim.methods.linear_lp.slp import SlpResult
from rvsim.methods.linear_lp.solver import SlpSolver
from rvsim.scheduling.diagnostics import Json, chart, cut_short, table
from rvsim.scheduling.protocol import Request


def diagnostics(
    solver: SlpSolver,
    request: Request,
    relaxed: list[SlpResult | None],
    finals: dict[int, SlpResult],
) -> Json:
    """`relaxed` is by hour, None where a cached result served; `finals` have devices on steps."""
    steps = [hour.step for hour in request.hours]
    solved = {result: step for step, result in zip(steps, relaxed, strict=True) if result}
    longest = max(solved or finals.values(), key=lambda result: result.iterations)
    losses = (range(len(longest.losses_mw)), longest.losses_mw)
    series, axes = {f"step {solved.get(longest, steps[0])}": losses}, ("Iteration", "Loss (MW)")
    columns = ["Relaxed loss (MW)", "Iterations", "Loss on steps (MW)", "Further iterations"]
    rows = [
        [steps[k], *_figures(relaxed[k]), *_figures(final), _verdict(final)]
        for k, final in finals.items()
    ]
    notes = []
    if any(result.cut_short for result in (*solved, *finals.values())):
        notes.append(cut_short("linear-lp", "some hours had not converged", "iterations"))
    return {
        "notes": notes,
        "iterations": longest.iterations,
        "further_iterations": max(final.iterations for final in finals.values()),
        "hours_solved": len(solved),
        "subsystems": solver.coordinator.blocks.count,
        "tie_lines": len(ties(solver.system, solver.owner)),
        "charts": [chart("Loss after each AC correction", axes, "line", series)],
        "tables": [table("Hours", ["Step", *columns, "Limits"], rows), *subsystem_tables(solver)],
    }


def _figures(result: SlpResult | None) -> list[float | None]:
    if result is None or result.point is None:
        return [None, None]
    return [round(result.point.loss_mw, 6), result.iterations]


def _verdict(result: SlpResult) -> str:
    point = result.point
    if point is None or point.relaxed:
        return "no solution"
    if point.feasible and point.overload_pu:
        return "met, but for branch ratings"
    return "met" if point.feasible else f"missed by the equivalent of {point.worst_pu:.5f} pu"


def subsystem_tables(solver: SlpSolver) -> list[Json]:
    """Return a table of the subsystems, if there are several."""
    system, owner, count = solver.system, solver.owner, solver.coordinator.blocks.count
    buses, branches, cut = system.grid.buses, system.grid.branches, ties(system, owner)
    ends = np.append(branches.from_bus[cut], branches.to_bus[cut])
    counts = [np.bincount(owner[of], minlength=count) for of in (~buses.auxiliary, ends)]
    rows = np.column_stack([np.arange(1, count + 1), *counts]).tolist()
    return [table("Subsystems", ["Subsystem", "Buses", "Tie lines"], rows)] if count > 1 else []
