"""Comparisons: the same days, forecasts and events under several methods or budgets."""

import math
import os
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from rvsim import feedback
from rvsim.arrays import Bools, Floats
from rvsim.control.controller import OptimiserClass
from rvsim.errors import InputError, option, range_faults, refuse
from rvsim.feedback import Progress, no_progress
from rvsim.grid.system import System
from rvsim.loop.records import HourRecord
from rvsim.loop.runtime import Runtime
from rvsim.opf.problem import Problem
from rvsim.plant.truth import true_system
from rvsim.results.money import money_facts, per_year
from rvsim.results.ranking import (
    BREACHES,
    PAIR_COLUMNS,
    SPREAD_COLUMNS,
    group_name,
    pairs,
    spread,
    unsaveable_counts,
    with_ranks,
)
from rvsim.results.states import HourState, stored_states
from rvsim.results.summary import hourly_costs
from rvsim.runs.guests import Guest, check_apart
from rvsim.runs.resuming import match
from rvsim.runs.side_by_side import PendingRun, play_all
from rvsim.runs.spec import MAX_SEED
from rvsim.scenario.options import RunSpec
from rvsim.scenario.study import Study
from rvsim.scheduling.counting import CountingPool
from rvsim.scheduling.hourly import solve_all
from rvsim.scheduling.pool import Pool, SolverCache
from rvsim.store.folder import COMPARISON_FILES, STORE, check_free, remove_results, remove_run
from rvsim.store.store import Store
from rvsim.version import VERSION
from rvsim.writing import write_csv, write_json

COLUMNS: tuple[str, ...] = (
    *("run", "method", "per_day", "loss_mwh", "gap_percent", "saved_mwh_per_move"),
    *("violation_hours", "failed_hours", "unserved_mwh", "actions", "load_margin", "seconds"),
    *("optimiser_failures", "refusals", "seed", "rank", "cost", "curtailed_mwh"),
    *("voltage_violation_hours", "overload_hours", "violation_minutes", "vm_min", "vm_max"),
    *("worst_voltage_pu", "voltage_pu_hours", "worst_overload_percent", "slack_beyond_range_hours"),
    *("unsaveable_hours", "unsaveable_failed_hours"),
)
_LATER_COLUMNS = ("cost_per_year", "version", "folder", "set_point_orders")
COLUMNS = tuple(dict.fromkeys((*COLUMNS, *BREACHES, *_LATER_COLUMNS, "insecure_outage_hours")))
_BATCH_STATES = 48
_MOST_SEEDS = 1000


@dataclass(frozen=True)
class ComparedRun:
    """One run of a comparison: its scenario, options and budget."""

    name: str  # of its folder
    study: Study
    spec: RunSpec
    per_day: int | None = None  # None: the scenario's budgets
    own: OptimiserClass | None = None


def compared_runs(
    study: Study,
    specs: Sequence[tuple[RunSpec, OptimiserClass | None]],
    budgets: Sequence[float] = (),
    seeds: int = 1,
) -> list[ComparedRun]:
    """Return a run for each method, daily budget and seed. Seeds count up from each spec's own."""
    methods = [spec.method for spec, _ in specs]
    if not methods or len(set(methods)) < len(methods):
        raise refuse("", option("methods"), "name one or more methods, each once")
    if any(per_day not in range(10_001) for per_day in budgets):
        raise refuse("", option("budgets"), "a budget is a whole number of moves, from 0 to 10000")
    if faults := range_faults("seeds", seeds, 1, min(_MOST_SEEDS, MAX_SEED + 1 - specs[0][0].seed)):
        raise InputError(*faults)
    studies: dict[int | None, Study] = {
        n: _with_budget(study, n) for n in sorted(map(int, budgets))
    }
    return [
        ComparedRun(
            group_name(spec.method, per_day) + f"-seed{seed}" * (seeds > 1),
            budgeted,
            replace(spec, seed=seed),
            per_day,
            own,
        )
        for spec, own in specs
        for per_day, budgeted in (studies or {None: study}).items()
        for seed in range(spec.seed, spec.seed + seeds)
    ]


def _with_budget(study: Study, per_day: int) -> Study:
    budget = replace(study.budget, per_day=np.full_like(study.budget.per_day, per_day))
    return replace(study, budget=budget)


def stored_study(folder: Path) -> Study | None:
    """Return the study of the comparison that a folder holds, if it holds one."""
    for path in sorted(folder.glob(f"*/{STORE}")):
        with Store.read(path.parent) as store:
            return store.study
    return None


def _begun(folder: Path, runs: Sequence[ComparedRun]) -> dict[str, Study]:
    """Return the studies of the runs that a stopped comparison has begun. Refuse any other run."""
    studies, notices = {}, list[str]()
    again = f"name another folder, or replace it with {option('overwrite', True)}"
    for run in (run for run in runs if (folder / run.name / STORE).exists()):
        with Store.read(folder / run.name) as store:
            found = match(store, run.study)
            if found.study is None:
                cause = f"it holds a run of another scenario (it differs in {found.differences})"
                stored = f"To go on with the stored one, give {folder} as the scenario too"
                raise refuse(store.folder, option("out"), f"{cause}; {again}. {stored}")
            if store.spec != run.spec:
                cause = "it holds a run with other settings"
                raise refuse(store.folder, option("out"), f"{cause}; {again}")
        studies[run.name] = found.study
        notices += filter(None, [found.notice])
    feedback.notice(*notices[:1])
    return studies


def _checked_runs(
    folder: Path, runs: Sequence[ComparedRun], overwrite: bool
) -> tuple[Sequence[ComparedRun], Collection[str]]:
    """Check the folder. Return the runs as they are to be played, and the names of those begun."""
    if (folder / STORE).exists():
        raise refuse(folder, option("out"), "it holds a single run; name another folder")
    inputs = runs[0].study.origin.files
    # The page is written last, so tables without it are of a comparison that was stopped late.
    stopped_late = not (folder / "report.html").exists() and all(
        (folder / run.name / STORE).exists() for run in runs
    )
    check_free(folder, overwrite or stopped_late, inputs, COMPARISON_FILES)
    begun = {} if overwrite else _begun(folder, runs)
    for run in runs:
        check_free(folder / run.name, overwrite or run.name in begun, inputs)
    if study := next(iter(begun.values()), None):  # all play one study, whichever version read it
        runs = [
            replace(run, study=study if run.per_day is None else _with_budget(study, run.per_day))
            for run in runs
        ]
    return runs, begun.keys()


def compare(
    folder: Path,
    runs: Sequence[ComparedRun],
    runtimes: Callable[[], AbstractContextManager[Runtime]],
    overwrite: bool = False,
    stability: bool = True,
    progress: Progress = no_progress,
    guests: Sequence[Guest] = (),
) -> dict[str, Any]:
    """Play the runs, write the comparison's files, and return the content of `compare.json`.

    Collapse must not look like a saving, so losses, costs and margins are of the hours that every
    run solved.
    """
    check_apart(guests, folder, [run.name for run in runs])
    runs, begun = _checked_runs(folder, runs, overwrite)
    places = [*(folder / run.name for run in runs), *(guest.folder for guest in guests)]

    def pending(run: ComparedRun) -> PendingRun:
        place = folder / run.name
        create = partial(Store.create, place, run.study, run.spec, overwrite)
        opener = partial(Store.reopen, place) if run.name in begun else create
        return PendingRun(run.name, run.spec.method, run.spec.steps, opener, run.own)

    with runtimes() as runtime:
        # All that is replaced goes first, or a stop would leave a mixture of two comparisons.
        for run in runs if overwrite else ():
            remove_run(folder / run.name)
        remove_results(folder)
        summaries = play_all([pending(run) for run in runs], runtime, progress)
        figures = [read_figures(place) for place in places]
        common = np.isfinite(np.sum([hourly["loss_mw"] for hourly in figures], axis=0))
        seeds = [*(run.spec.seed for run in runs), *(guest.summary["seed"] for guest in guests)]
        truths = _truths(runtime, runs, folder, common)
        margins = [
            _least_margin(truths[seed].pool, place, common) if stability else None
            for seed, place in zip(seeds, places, strict=True)
        ]
    heads: list[dict[str, Any]] = [
        summary | {"run": run.name, "per_day": run.per_day}
        for run, summary in zip(runs, summaries, strict=True)
    ]
    for guest in guests:
        path = os.path.relpath(guest.folder.resolve(), folder.resolve())
        names = {"run": guest.name, "method": guest.method, "per_day": None, "folder": path}
        heads.append(guest.summary | names)
    rows: list[dict[str, Any]] = []
    unsaveable = unsaveable_counts(heads, figures)
    for head, hourly, margin in zip(heads, figures, margins, strict=True):
        row = head | _totals(hourly, common) | unsaveable[len(rows)]
        row["cost_per_year"] = (
            per_year(row["cost"], int(common.sum())) if "cost" in hourly else None
        )
        relaxed_mwh = truths[head["seed"]].relaxed_mwh
        row["gap_percent"] = 100 * (row["loss_mwh"] / relaxed_mwh - 1) if relaxed_mwh else math.nan
        rows.append(row | {"load_margin": margin, "saved_mwh_per_move": _saved(rows, row)})
    result: dict[str, Any] = {
        "scenario": runs[0].study.name,
        "grid": runs[0].study.system.grid.name,
        "steps": runs[0].spec.steps,
        "common_hours": int(common.sum()),
        "relaxed_mwh": float(
            np.mean([truth.relaxed_mwh for truth in dict.fromkeys(truths.values())])
        ),
        "version": VERSION,
        "scenario_digest": runs[0].study.origin.digest or None,
        **money_facts(runs[0].study.system.objective),
        "runs": [{column: row.get(column) for column in COLUMNS} for row in with_ranks(rows)],
    }
    if len({run.spec.seed for run in runs}) > 1:
        result["spread"] = spread(rows)
        write_csv(folder / "seeds.csv", SPREAD_COLUMNS, [[*g.values()] for g in result["spread"]])
        result["pairs"] = pairs(rows, result["spread"])
        write_csv(folder / "pairs.csv", PAIR_COLUMNS, [[*p.values()] for p in result["pairs"]])
    write_comparison(folder, result)
    return result


def run_folder(folder: Path, row: dict[str, Any]) -> Path:
    """Return where a row's run is. Only one that was stored elsewhere has a `folder`."""
    return folder / (row.get("folder") or row["run"])


def write_comparison(folder: Path, result: dict[str, Any]) -> None:
    rows = result["runs"]
    write_csv(folder / "compare.csv", [*rows[0]], [[*row.values()] for row in rows])
    write_json(folder / "compare.json", result)


def hour_figures(hour: HourRecord) -> dict[str, float]:
    """Return what a comparison shows of an hour: loss, voltages, and the largest violations."""

    def largest(kind: str) -> float:
        return max((abs(one.amount) for one in hour.violations if one.kind == kind), default=0.0)

    return {
        "loss_mw": hour.loss_mw,
        "vm_min": hour.vm_min_pu,
        "vm_max": hour.vm_max_pu,
        "voltage_excess_pu": largest("voltage"),
        "overload_percent": 100 * largest("loading"),
    }


def hourly_figures(store: Store) -> dict[str, Floats]:
    """Return each of `hour_figures` by step, with NaN for the hours that are not yet played."""
    figures = defaultdict[str, Floats](lambda: np.full(store.spec.steps, np.nan))
    for hour in store.hours():
        for name, value in hour_figures(hour).items():
            figures[name][hour.step] = value
    return figures


def read_figures(folder: Path) -> dict[str, Floats]:
    """Return a stored run's `hourly_figures`, and its hourly `cost` if it has prices."""
    with Store.read(folder) as store:
        priced = store.study.system.objective is not None
        return hourly_figures(store) | ({"cost": hourly_costs(store)} if priced else {})


def _totals(hourly: dict[str, Floats], common: Bools) -> dict[str, Any]:
    def total(name: str) -> float:
        return float(np.sum(hourly[name], where=common)) if common.any() else math.nan

    return {
        "loss_mwh": total("loss_mw"),
        "cost": total("cost") if "cost" in hourly else None,
        "vm_min": float(np.fmin.reduce(hourly["vm_min"])),
        "vm_max": float(np.fmax.reduce(hourly["vm_max"])),
        "worst_voltage_pu": float(hourly["voltage_excess_pu"].max()),
        "voltage_pu_hours": float(hourly["voltage_excess_pu"].sum()),
        "worst_overload_percent": float(hourly["overload_percent"].max()),
    }


def _saved(earlier: Sequence[dict[str, Any]], row: dict[str, Any]) -> float | None:
    """Return the loss saved for each extra move a day, against the next smaller budget."""
    for before in reversed(earlier):
        if (before["method"], before["seed"]) == (row["method"], row["seed"]):
            return (before["loss_mwh"] - row["loss_mwh"]) / (row["per_day"] - before["per_day"])
    return None


def _batches(folder: Path, wanted: Bools) -> Iterator[list[HourState]]:
    """Yield every state of a run's wanted hours, a few at a time."""
    with Store.read(folder) as store:
        states = (state for hour, own in stored_states(store) if wanted[hour.step] for state in own)
        while batch := list(islice(states, _BATCH_STATES)):
            yield batch


@dataclass(frozen=True, eq=False)
class _Truth:
    """The solvers of one true grid, and its relaxed loss."""

    pool: Pool
    relaxed_mwh: float


def _truths(
    runtime: Runtime, runs: Sequence[ComparedRun], folder: Path, wanted: Bools
) -> dict[int, _Truth]:
    """Return each seed's true grid. All seeds share one, unless the scenario has model errors."""
    found: dict[int, _Truth] = {}
    for run in runs:
        if found and run.study.model_error is None:
            found[run.spec.seed] = found[runs[0].spec.seed]
        elif run.spec.seed not in found:
            system = true_system(run.study, run.spec)
            pool = CountingPool(runtime.pool(system), run.spec.solver)
            found[run.spec.seed] = _Truth(
                pool, _relaxed_mwh(pool, system, folder / run.name, wanted)
            )
    return found


def _relaxed_mwh(pool: Pool, system: System, folder: Path, wanted: Bools) -> float:
    """Return the least loss of the true load, with continuous devices and no budget or margin."""
    bounds, total = system.bounds(system.initial), 0.0
    for batch in _batches(folder, wanted):
        jobs = [Problem(s.moment, *bounds) for s in batch]
        solutions = solve_all(pool, jobs)
        total += sum(s.share * found.loss_mw for s, found in zip(batch, solutions, strict=True))
    return total


def _margin(solvers: SolverCache, state: HourState) -> float:
    from rvsim.flow.stability import margin_and_reserve

    engine, injections = solvers.flow(state.moment.outages), state.moment.injections
    flow = engine.solve(injections, state.setting)
    return margin_and_reserve(engine.network, injections, state.setting, flow)[0]


def _least_margin(pool: Pool, folder: Path, wanted: Bools) -> float:
    """Return the run's least load margin. It is found afterwards, outside the method's time."""
    margins = [margin for batch in _batches(folder, wanted) for margin in pool.map(_margin, batch)]
    return min((margin for margin in margins if not math.isnan(margin)), default=math.nan)
