"""A proven lower bound on the loss and the cost of any schedule that keeps the limits."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rvsim.arrays import Floats
from rvsim.feedback import Progress
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network
from rvsim.methods.registry import NO_CONTROL
from rvsim.opf.convex.hour import StateBound, cones_used, loosened, state_bound
from rvsim.opf.problem import Problem, Solution
from rvsim.plant.truth import Timeline, true_system
from rvsim.runs.compare import read_figures, run_folder, write_comparison
from rvsim.scenario.options import RunSpec
from rvsim.scenario.study import Study
from rvsim.scheduling.hourly import solve_all
from rvsim.scheduling.pool import Pool, SolverCache

_BATCH_HOURS = 8


def _bounded(solvers: SolverCache, task: tuple[Moment, Solution, int]) -> StateBound:
    moment, relaxed, rounds = task
    return state_bound(solvers.flow(moment.outages).network, moment.injections, relaxed, rounds)


def _hour_rows(
    study: Study, spec: RunSpec, pool: Pool, steps: Sequence[int], rounds: int
) -> Iterator[dict[str, Any]]:
    system = true_system(study, spec)
    timeline, ranges = Timeline(study, spec), system.bounds(system.initial)
    states = [state for step in steps for state in timeline.intervals(study.events, step)]
    moments = [state.moment for state in states]
    relaxed = solve_all(pool, [Problem(one, *ranges) for one in moments])
    bounds = pool.map(_bounded, [(*pair, rounds) for pair in zip(moments, relaxed, strict=True)])
    for step in steps:
        own = [k for k, moment in enumerate(moments) if moment.step == step]
        figures = [(bounds[k].loss_mw, bounds[k].cost, relaxed[k].loss_mw) for k in own]
        bound_mw, cost, relaxed_mw = (np.array([states[k].hours for k in own]) @ figures).tolist()
        found, proven = all(relaxed[k].feasible for k in own), bound_mw == math.inf
        yield {
            "step": step,
            "time": study.profile.time(spec.first_hour + step),
            "bound_mwh": math.nan if proven else bound_mw,
            "relaxed_mwh": relaxed_mw if found and not proven else math.nan,
            "bound_cost": math.nan if proven else cost,
            "status": "proven_infeasible" if proven else "feasible" if found else "none_found",
            "converged": all(bounds[k].converged for k in own),
        }


def bound_figures(
    study: Study, spec: RunSpec, pool: Pool, rounds: int, progress: Progress
) -> dict[str, Any]:
    """Return the bound by hour and in total. The totals leave out hours proven infeasible."""
    hours: list[dict[str, Any]] = []
    for first in range(0, spec.steps, _BATCH_HOURS):
        progress(first, spec.steps)
        hours += _hour_rows(study, spec, pool, range(spec.steps)[first:][:_BATCH_HOURS], rounds)
    progress(spec.steps, spec.steps)
    bounded = [hour for hour in hours if hour["status"] != "proven_infeasible"]
    bound_mwh, relaxed_mwh, cost = (
        sum(hour[key] for hour in bounded) if bounded else math.nan
        for key in ("bound_mwh", "relaxed_mwh", "bound_cost")
    )
    network = Network(true_system(study, spec))
    notes = loosened(network)
    if study.security:
        notes.append("the bound leaves [security] out, so a secure schedule may not come near it")
    if early := sum(not hour["converged"] for hour in hours):
        notes.append(f"the conic solver stopped early in {early} hours: those bounds may be loose")
    return {
        "scenario": study.name,
        "steps": spec.steps,
        "bound_mwh": bound_mwh,
        "relaxed_mwh": relaxed_mwh,
        "gap_percent": 100 * (1 - bound_mwh / relaxed_mwh) if relaxed_mwh else math.nan,
        "bound_cost": cost,
        "proven_infeasible_hours": len(hours) - len(bounded),
        "none_found_hours": sum(hour["status"] == "none_found" for hour in hours),
        "cones": cones_used(network),
        "notes": notes,
        "hours": hours,
    }


def add_to_comparison(folder: Path, result: dict[str, Any], bound: dict[str, Any]) -> None:
    """Give each run the least share that it took of all that could be saved against `fixed`.

    It is a share of the cost if there are prices, or else of the loss, over the hours that every
    run solved and that are not proven infeasible.
    """
    hourly = [read_figures(run_folder(folder, row)) for row in result["runs"]]
    bound_mwh, bound_cost = (
        np.array([hour[key] for hour in bound["hours"]]) for key in ("bound_mwh", "bound_cost")
    )
    counted = np.isfinite([bound_mwh, *(run["loss_mw"] for run in hourly)]).all(axis=0)

    def total(by_hour: Floats) -> float:
        return float(by_hour[counted].sum()) if counted.any() else math.nan

    score, least = ("cost", bound_cost) if "cost" in hourly[0] else ("loss_mw", bound_mwh)
    totals = [total(run[score]) for run in hourly]
    fixed = totals[[row["method"] for row in result["runs"]].index(NO_CONTROL)]
    most = fixed - total(least)
    for row, own in zip(result["runs"], totals, strict=True):
        # With `most` an upper limit, the ratio is a lower one only for a run that saves.
        saves = most > 0 and own <= fixed
        row["saving_share_percent"] = 100 * (fixed - own) / most if saves else math.nan
    result |= {
        "bound_mwh": total(bound_mwh),
        "bound_cost": total(bound_cost),
        "bound_hours": int(counted.sum()),
        "bound_notes": [f"the bound is proven with {bound['cones']}", *bound["notes"]],
    }
    write_comparison(folder, result)
