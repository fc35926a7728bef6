"""Comparisons: the same days, forecasts and events under several methods or budgets."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from rvsim.errors import option, refuse
from rvsim.feedback import Progress
from rvsim.loop.plant import Conditions
from rvsim.loop.records import HourRecord, RunSpec
from rvsim.loop.runtime import OptimiserClass, Runtime
from rvsim.loop.study import Study
from rvsim.opf.problem import Problem
from rvsim.runs.files import write_csv, write_json
from rvsim.runs.resuming import same_study
from rvsim.runs.run import play
from rvsim.runs.store import STORE, Store, check_free
from rvsim.scheduling.hourly import solve_all
from rvsim.scheduling.pool import Pool, SolverCache

COLUMNS = (
    *("run", "method", "per_day", "loss_mwh", "gap_percent", "saved_mwh_per_move"),
    *("violation_hours", "failed_hours", "unserved_mwh", "actions", "load_margin", "seconds"),
    *("optimiser_failures", "refusals"),
)
_BATCH_HOURS = 48


@dataclass(frozen=True)
class ComparedRun:
    name: str  # of its folder
    study: Study
    spec: RunSpec
    per_day: int | None = None  # None: the scenario's budgets
    own: OptimiserClass | None = None


def compared_runs(
    study: Study,
    specs: Sequence[tuple[RunSpec, OptimiserClass | None]],
    budgets: Sequence[float] = (),
) -> list[ComparedRun]:
    """Return a run for each method, or for each method and daily budget if `budgets` has any."""
    methods = [spec.method for spec, _ in specs]
    if not methods or len(set(methods)) < len(methods):
        raise refuse(
            "", option("methods"), "name one or more methods, each once, as three-stage,fixed"
        )
    if any(per_day not in range(10_001) for per_day in budgets):
        raise refuse(
            "", option("budgets"), "a budget is a whole number of moves a day, from 0 to 10000"
        )
    if not len(budgets):
        return [ComparedRun(spec.method, study, spec, None, own) for spec, own in specs]
    return [
        ComparedRun(f"{spec.method}-{per_day}", _with_budget(study, per_day), spec, per_day, own)
        for spec, own in specs
        for per_day in sorted(set(map(int, budgets)))
    ]


def _with_budget(study: Study, per_day: int) -> Study:
    budget = replace(study.budget, per_day=np.full_like(study.budget.per_day, per_day))
    return replace(study, budget=budget)


def _begun(place: Path, run: ComparedRun) -> bool:
    """Return whether the folder holds this same run, left by a comparison that was stopped."""
    if not (place / STORE).exists():
        return False
    with Store.read(place) as store:
        return store.spec == run.spec and same_study(store.study, run.study)


def _resumable_runs(folder: Path, runs: Sequence[ComparedRun], overwrite: bool) -> set[str]:
    """Return the names of the runs that are already begun. Any other run in the way is refused."""
    if (folder / STORE).exists():
        raise refuse(folder, option("out"), "it holds a single run; name another folder")
    check_free(folder, overwrite)
    begun = {e.name for e in runs if not overwrite and _begun(folder / e.name, e)}
    for run in runs:
        check_free(folder / run.name, overwrite or run.name in begun)
    return begun


def compare(
    folder: Path,
    runs: Sequence[ComparedRun],
    runtimes: Callable[[], AbstractContextManager[Runtime]],
    overwrite: bool = False,
    stability: bool = True,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Play each run, and write `compare.json` and `compare.csv`.

    Collapse must not look like a saving, so losses and margins are of the hours that all solved.
    """
    begun = _resumable_runs(folder, runs, overwrite)
    for name in sorted(begun)[:1]:  # all play one grid, even if an earlier version read it
        with Store.read(folder / name) as first:
            runs = [replace(e, study=replace(e.study, system=first.study.system)) for e in runs]
    steps, report = runs[0].spec.steps, progress or (lambda done, total: None)
    summaries, losses_mw = [], []
    for number, run in enumerate(runs):

        def advance(done: int, _: int, before: int = number * steps) -> None:
            report(before + done, steps * len(runs))

        place = folder / run.name
        with (
            runtimes() as runtime,
            Store.reopen(place)
            if run.name in begun
            else Store.create(place, run.study, run.spec, overwrite) as store,
        ):
            summaries.append(play(store, runtime, advance, run.own))
            losses_mw.append([hour.loss_mw for hour in store.hours()])
    common = np.isfinite(np.sum(losses_mw, axis=0))

    with runtimes() as runtime:
        pool = runtime.pool(runs[0].study.system)
        relaxed_mwh = _relaxed_mwh(pool, runs[0].study, folder / runs[0].name, common)
        margins = [
            _least_margin(pool, folder / e.name, common) if stability else None for e in runs
        ]
    rows: list[dict[str, Any]] = []
    for run, summary, loss_mw, margin in zip(runs, summaries, losses_mw, margins, strict=True):
        loss_mwh = float(np.sum(loss_mw, where=common)) if common.any() else math.nan
        row = summary | {
            "run": run.name,
            "per_day": run.per_day,
            "loss_mwh": loss_mwh,
            "gap_percent": 100 * (loss_mwh / relaxed_mwh - 1) if relaxed_mwh else math.nan,
            "saved_mwh_per_move": _saved(rows[-1] if rows else None, run, loss_mwh),
            "load_margin": margin,
        }
        rows.append({column: row[column] for column in COLUMNS})
    result = {
        "scenario": runs[0].study.name,
        "steps": steps,
        "common_hours": int(common.sum()),
        "relaxed_mwh": relaxed_mwh,
        "runs": rows,
    }
    write_csv(folder / "compare.csv", COLUMNS, [list(row.values()) for row in rows])
    write_json(folder / "compare.json", result)
    return result


def _saved(before: dict[str, Any] | None, run: ComparedRun, loss_mwh: float) -> float | None:
    """Return the loss saved for each extra move a day, against the next smaller budget."""
    if before is None or run.per_day is None or before["method"] != run.spec.method:
        return None
    return (before["loss_mwh"] - loss_mwh) / (run.per_day - before["per_day"])


def _batches(folder: Path, wanted: np.ndarray) -> Iterator[list[HourRecord]]:
    with Store.read(folder) as store:
        hours = (hour for hour in store.hours() if wanted[hour.step])
        while batch := list(islice(hours, _BATCH_HOURS)):
            yield batch


def _relaxed_mwh(pool: Pool, study: Study, folder: Path, wanted: np.ndarray) -> float:
    """Return the least loss of the true load, with continuous devices and no budget or margin."""
    bounds, total = study.system.bounds(study.system.initial), 0.0
    for batch in _batches(folder, wanted):
        jobs = [(h.conditions.outages, Problem(h.conditions.injections, *bounds)) for h in batch]
        total += sum(solution.loss_mw for solution in solve_all(pool, jobs))
    return total


def _margin(solvers: SolverCache, conditions: Conditions) -> float:
    from rvsim.flow.stability import margin_and_reserve

    engine = solvers.flow(conditions.outages)
    flow = engine.solve(conditions.injections, conditions.setting)
    return margin_and_reserve(engine.network, conditions.injections, conditions.setting, flow)[0]


def _least_margin(pool: Pool, folder: Path, wanted: np.ndarray) -> float:
    """Return the run's least load margin. It is found afterwards, outside the method's time."""
    margins = [
        margin
        for batch in _batches(folder, wanted)
        for margin in pool.map(_margin, [hour.conditions for hour in batch])
    ]
    return min((margin for margin in margins if not math.isnan(margin)), default=math.nan)
