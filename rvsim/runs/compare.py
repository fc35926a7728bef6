"""The same days, forecasts and events under several methods, and under several budgets."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from rvsim.errors import refuse
from rvsim.loop.plant import Conditions
from rvsim.loop.records import HourRecord, RunSpec
from rvsim.loop.runtime import OptimiserClass, Runtime
from rvsim.loop.study import Study
from rvsim.methods.registry import METHODS
from rvsim.opf.problem import Problem
from rvsim.report import write_comparison_report
from rvsim.runs.files import write_csv, write_json
from rvsim.runs.resuming import same_study
from rvsim.runs.run import Progress, play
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
class Entrant:
    name: str  # of its folder
    study: Study
    spec: RunSpec
    per_day: int | None = None  # None: the scenario's budgets
    own: OptimiserClass | None = None


def method_names(text: str) -> Sequence[str]:
    """From `all`, or from names with commas between."""
    return METHODS if text == "all" else text.replace(",", " ").split()


def entrants(
    study: Study,
    specs: Sequence[tuple[RunSpec, OptimiserClass | None]],
    budgets: Sequence[float] = (),
) -> list[Entrant]:
    """Each method, at each of `budgets` for every device if any are given."""
    methods = [spec.method for spec, _ in specs]
    if not methods or len(set(methods)) < len(methods):
        raise refuse("", "--methods", "name one or more methods, each once, as three-stage,fixed")
    if any(per_day not in range(10_001) for per_day in budgets):
        raise refuse("", "--budgets", "a budget is a whole number of moves a day, from 0 to 10000")
    if not len(budgets):
        return [Entrant(spec.method, study, spec, None, own) for spec, own in specs]
    return [
        Entrant(f"{spec.method}-{per_day}", _with_budget(study, per_day), spec, per_day, own)
        for spec, own in specs
        for per_day in sorted(set(map(int, budgets)))
    ]


def _with_budget(study: Study, per_day: int) -> Study:
    budget = replace(study.budget, per_day=np.full_like(study.budget.per_day, per_day))
    return replace(study, budget=budget)


def _begun(place: Path, entrant: Entrant) -> bool:
    """Whether the folder holds this very run, left by a comparison that was stopped."""
    if not (place / STORE).exists():
        return False
    with Store.read(place) as store:
        return store.spec == entrant.spec and same_study(store.study, entrant.study)


def _to_go_on_with(folder: Path, field: Sequence[Entrant], overwrite: bool) -> set[str]:
    """The entrants that are already begun. Any other run in the way is refused."""
    if (folder / STORE).exists():
        raise refuse(folder, "--out", "it holds a single run; name another folder")
    check_free(folder, overwrite)
    begun = {e.name for e in field if not overwrite and _begun(folder / e.name, e)}
    for entrant in field:
        check_free(folder / entrant.name, overwrite or entrant.name in begun)
    return begun


def compare(
    folder: Path,
    field: Sequence[Entrant],
    runtimes: Callable[[], AbstractContextManager[Runtime]],
    overwrite: bool = False,
    stability: bool = True,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Play each entrant, and write `compare.json` and `compare.csv`.

    Collapse must not look like a saving, so losses and margins are of the hours that all solved.
    """
    begun = _to_go_on_with(folder, field, overwrite)
    for name in sorted(begun)[:1]:  # all play one grid, even if an earlier version read it
        with Store.read(folder / name) as first:
            field = [replace(e, study=replace(e.study, system=first.study.system)) for e in field]
    steps, tell = field[0].spec.steps, progress or (lambda done, total: None)
    summaries, losses_mw = [], []
    for number, entrant in enumerate(field):

        def advance(done: int, _: int, before: int = number * steps) -> None:
            tell(before + done, steps * len(field))

        place = folder / entrant.name
        with (
            runtimes() as runtime,
            Store.reopen(place)
            if entrant.name in begun
            else Store.create(place, entrant.study, entrant.spec, overwrite) as store,
        ):
            summaries.append(play(store, runtime, advance, entrant.own))
            losses_mw.append([hour.loss_mw for hour in store.hours()])
    common = np.isfinite(np.sum(losses_mw, axis=0))

    with runtimes() as runtime:
        pool = runtime.pool(field[0].study.system)
        relaxed_mwh = _relaxed_mwh(pool, field[0].study, folder / field[0].name, common)
        margins = [
            _least_margin(pool, folder / e.name, common) if stability else None for e in field
        ]
    rows: list[dict[str, Any]] = []
    for entrant, summary, loss_mw, margin in zip(field, summaries, losses_mw, margins, strict=True):
        loss_mwh = float(np.sum(loss_mw, where=common)) if common.any() else math.nan
        row = summary | {
            "run": entrant.name,
            "per_day": entrant.per_day,
            "loss_mwh": loss_mwh,
            "gap_percent": 100 * (loss_mwh / relaxed_mwh - 1) if relaxed_mwh else math.nan,
            "saved_mwh_per_move": _saved(rows[-1] if rows else None, entrant, loss_mwh),
            "load_margin": margin,
        }
        rows.append({column: row[column] for column in COLUMNS})
    result = {
        "scenario": field[0].study.name,
        "steps": steps,
        "common_hours": int(common.sum()),
        "relaxed_mwh": relaxed_mwh,
        "runs": rows,
    }
    write_csv(folder / "compare.csv", COLUMNS, [list(row.values()) for row in rows])
    write_json(folder / "compare.json", result)
    write_comparison_report(folder)
    return result


def _saved(before: dict[str, Any] | None, entrant: Entrant, loss_mwh: float) -> float | None:
    """What one more move a day saved over the run, since the next smaller budget."""
    if before is None or entrant.per_day is None or before["method"] != entrant.spec.method:
        return None
    return (before["loss_mwh"] - loss_mwh) / (entrant.per_day - before["per_day"])


def _batches(folder: Path, wanted: np.ndarray) -> Iterator[list[HourRecord]]:
    with Store.read(folder) as store:
        hours = (hour for hour in store.hours() if wanted[hour.step])
        while batch := list(islice(hours, _BATCH_HOURS)):
            yield batch


def _relaxed_mwh(pool: Pool, study: Study, folder: Path, wanted: np.ndarray) -> float:
    """The true load and outages, with continuous devices, no budget and no margin."""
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
    """Found afterwards, so that it adds nothing to a method's time."""
    margins = [
        margin
        for batch in _batches(folder, wanted)
        for margin in pool.map(_margin, [hour.conditions for hour in batch])
    ]
    return min((margin for margin in margins if not math.isnan(margin)), default=math.nan)


def table(result: dict[str, Any]) -> tuple[list[str], list[list[str]]]:
    """A comparison as text cells, without the columns that have nothing to say."""
    always = [("run", "run", ""), ("loss_mwh", "loss MWh", ",.3f"), ("gap_percent", "gap %", ".3f")]
    always += [("violation_hours", "violation h", "d"), ("actions", "moves", "d")]
    optional = [
        ("saved_mwh_per_move", "MWh saved by a move more", ",.3f"),
        ("failed_hours", "failed h", "d"),
        ("optimiser_failures", "failed plans", "d"),
        ("refusals", "refused", "d"),
        ("unserved_mwh", "unserved MWh", ",.3f"),
        ("load_margin", "least margin", ".4f"),
        ("seconds", "seconds", ".1f"),
    ]
    shown = always + [
        column for column in optional if any(row[column[0]] for row in result["runs"])
    ]

    def cell(value: Any, form: str) -> str:
        return "-" if value is None or value != value else format(value, form)

    cells = [[cell(row[key], form) for key, _, form in shown] for row in result["runs"]]
    return [title for _, title, _ in shown], cells
