"""Playing scenarios: `replay`, `plan`, `resume`, `rerun` and `compare`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rvsim import feedback
from rvsim.api.arguments import PathText, numbers, runtime_of, study_of
from rvsim.api.bounds import check_rounds, proven_bound
from rvsim.api.results import Run, table_of
from rvsim.control.controller import OptimiserClass
from rvsim.errors import RvsimError, call, option, refuse
from rvsim.flow.engines import EngineName
from rvsim.loop.runtime import Runtime
from rvsim.methods.registry import NO_CONTROL, methods_for
from rvsim.opf.problem import SolverName
from rvsim.report import SharedBaselines, write_comparison_report, write_outputs, write_run_report
from rvsim.report.comparison import best_split
from rvsim.report.savings import split_sentence
from rvsim.results.rerun import differing_steps
from rvsim.results.savings import Baselines, savings
from rvsim.runs import compare as comparing
from rvsim.runs.guests import checked_guests
from rvsim.runs.own import resolved
from rvsim.runs.run import check_resumable, is_finished, name_of, new_folder, play
from rvsim.runs.spec import make_spec
from rvsim.scenario.options import RunKind, RunOptions, RunSpec, Variant
from rvsim.scenario.study import Study
from rvsim.store.folder import check_free
from rvsim.store.store import Store

if TYPE_CHECKING:
    import pandas as pd

Method = str | OptimiserClass


def run_spec(
    study: Study, kind: RunKind, arguments: dict[str, Any], method: Method
) -> tuple[RunSpec, OptimiserClass | None]:
    """Return the run's spec, and the caller's optimiser class if `method` is one."""
    if not isinstance(method, str) and not callable(method):
        cause = "pass a method's name or your optimiser's class, not an instance"
        raise refuse("", "method", cause)
    method = resolved(method)
    name, own = (method, None) if isinstance(method, str) else (name_of(method), method)
    options = RunOptions.among(arguments | {"method": name})
    return make_spec(study, kind, options, own_method=own is not None), own


def method_list(study: Study, methods: Sequence[Method] | str) -> Sequence[Method]:
    """Return the methods in a list, in text with commas between them, or `"all"`."""
    if not isinstance(methods, str):
        return methods
    return methods_for(study) if methods == "all" else methods.replace(",", " ").split()


def _start(
    kind: RunKind,
    scenario: Any,
    method: Method,
    out: PathText | None,
    overwrite: bool,
    runtime: str,
    address: str | None,
    workers: int | None,
    **options: Any,
) -> Run:
    """Check every argument, then play a new run."""
    study = study_of(scenario)
    spec, own = run_spec(study, kind, options, method)
    folder = Path(out) if out else new_folder(study.name, spec.method)
    check_free(folder, overwrite, study.origin.files)
    feedback.notice(*study.notices)
    with (
        runtime_of(runtime, address, workers) as opened,
        Store.create(folder, study, spec, overwrite) as store,
    ):
        return _finish(store, opened, own)


def _finish(store: Store, runtime: Runtime, own: OptimiserClass | None) -> Run:
    """Play the remaining hours and write the report, also if the run is stopped."""
    try:
        with feedback.progress(f"{store.study.name}, {store.spec.method}") as progress:
            summary = play(store, runtime, progress, own)
        write_run_report(store, summary, baselines := Baselines(store.study, store.spec))
        split = split_sentence(savings(store, baselines), "cost" in summary, summary)
    except BaseException as error:
        if isinstance(error, KeyboardInterrupt):
            again = call("resume", store.folder)
            error.add_note(f"stopped; the finished hours are kept. To go on: {again}")
        with suppress(OSError, RvsimError):  # the first error is the one to report
            write_run_report(store)
        raise
    return Run._just_played(store.folder, summary, split)


def replay(
    scenario: Any = "ieee118",
    method: Method = "three-stage",
    *,
    days: int = 1,
    start: str | None = None,
    out: PathText | None = None,
    overwrite: bool = False,
    variant: Variant = "refined",
    engine: EngineName = "klu",
    solver: SolverName = "auto",
    stability: bool = False,
    seed: int = 0,
    runtime: str = "ray",
    address: str | None = None,
    workers: int | None = None,
) -> Run:
    """Play days in closed loop: each hour is planned on a forecast, then meets the true load.

    Args:
        scenario: A built-in name, a TOML file, a dict of its tables, or a pandapower net.
        method: A method's name, or the class of your own optimiser, or `"MODULE:CLASS"`.
        days: The number of calendar days to play.
        start: The first day, as `"2024-01-31"`. Default: the load profile's first.
        out: The run's folder. Default: a new one under `runs/`.
        overwrite: Replace a run that the folder holds.
        variant: `"paper"`, the method as published, or `"refined"`.
        engine: The plant's power flow: `"klu"` (rvsim's own) or `"pandapower"`.
        solver: `"auto"`, the compiled interior point with Ipopt as its fallback, or `"ipopt"`.
        stability: Record each hour's load margin and reactive reserve.
        seed: Seeds every random choice.
        runtime: `"ray"`, or `"local"` for all in this process.
        address: The HOST:PORT of a Ray cluster to join.
        workers: The number of Ray workers. Default: one a core, up to 8.

    Returns:
        The finished run.
    """
    return _start("replay", **locals())


def plan(
    scenario: Any,
    method: Method = "three-stage",
    *,
    start: str | None = None,
    out: PathText | None = None,
    overwrite: bool = False,
    variant: Variant = "refined",
    engine: EngineName = "klu",
    solver: SolverName = "auto",
    stability: bool = False,
    seed: int = 0,
    runtime: str = "ray",
    address: str | None = None,
    workers: int | None = None,
) -> Run:
    """Plan one day in open loop, with its load and events known and no voltage margin.

    The arguments are those of `replay`, without `days`.

    Returns:
        The finished run. Its `summary` also has `relaxed_mwh`.
    """
    return _start("plan", **locals())


def resume(
    folder: PathText,
    method: Method | None = None,
    *,
    runtime: str = "ray",
    address: str | None = None,
    workers: int | None = None,
) -> Run:
    """Finish a run that was stopped or killed. It ends as an undisturbed run would.

    `runtime`, `address` and `workers` are those of `replay`.

    Args:
        folder: The run's folder.
        method: The class of your own optimiser, or `"MODULE:CLASS"`, if the run began with one.

    Returns:
        The finished run.
    """
    with Store.reopen(Path(folder)) as store:
        check_free(store.folder, overwrite=True)
        if is_finished(store):
            return Run._just_played(store.folder, write_outputs(store, with_savings=True))
        own = resolved(method) if method else None
        if isinstance(own, str):
            if own != store.spec.method:
                raise refuse(
                    folder, option("method"), f"this run was begun with {store.spec.method!r}"
                )
            own = None
        check_resumable(store, own)
        with runtime_of(runtime, address, workers) as opened:
            return _finish(store, opened, own)


def rerun(folder: PathText, *, out: PathText | None = None, overwrite: bool = False) -> Run:
    """Play a run's recorded commands, injections and faults again, with no optimiser.

    Args:
        folder: The folder of a replay or a served run.
        out: The new run's folder. Default: a new one under `runs/`.
        overwrite: Replace a run that `out` holds.

    Returns:
        The new run. If any hour differs from the record, `RvsimError` is raised instead.
    """
    if out and Path(out).resolve() == Path(folder).resolve():
        raise refuse(out, option("out"), "this is the run to be played; name another folder")
    with Store.read(Path(folder)) as source:
        if source.spec.kind == "plan":
            cause = f"this is an open-loop plan; check it with {call('verify', folder)}"
            raise refuse(folder, "", cause)
        target = Path(out) if out else new_folder(source.study.name, "rerun")
        with Store.create(target, source.study, source.spec, overwrite) as copy:
            differing = differing_steps(source, copy)
            summary = write_outputs(copy)
    if differing:
        cause = f"{len(differing)} hours differ from the record, from step {differing[0]}"
        raise RvsimError(f"{target}: {cause}")
    return Run._just_played(target, summary)


def compare(
    scenario: Any,
    methods: Sequence[Method] | str = ("three-stage", "local", "fixed"),
    *,
    with_: Iterable[PathText | Run] | PathText | Run | None = (),
    budgets: Iterable[int] | str | None = (),
    days: int = 1,
    start: str | None = None,
    out: PathText | None = None,
    overwrite: bool = False,
    variant: Variant = "refined",
    engine: EngineName = "klu",
    solver: SolverName = "auto",
    stability: bool = True,
    seed: int = 0,
    seeds: int = 1,
    bound: bool = False,
    tighten: int = 0,
    runtime: str = "ray",
    address: str | None = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """Replay the same days, forecasts and events under several methods, side by side on Ray.

    The arguments that are not listed here are those of `replay`. A comparison that was stopped
    goes on when it is called again with the same `out`.

    Args:
        methods: Methods' names and optimiser classes, or `"all"`.
        with_: Stored runs of the same scenario, span and seed, to rank too. They are only read.
        budgets: Run each method at each of these daily budgets. Default: the scenario's.
        stability: Find each run's least load margin. An unbalanced feeder has none.
        seeds: Run each method under this many seeds, counted up from `seed`.
        bound: Prove a lower bound, and give each run's `saving_share_percent`: the least share
            that it took of all that could be saved against `fixed`, which is then always run.
        tighten: As in the function `bound`. It implies `bound=True`.

    Returns:
        The rows of compare.csv, by run. `attrs` has `folder` and the rest of compare.json; with
        several seeds, that includes `spread` and `pairs`, the rows of seeds.csv and pairs.csv.
    """
    options = locals() | {"stability": False}  # the margins are found afterwards
    goes_on = out and not overwrite and isinstance(scenario, str | PathLike)
    own_folder = goes_on and Path(scenario).resolve() == Path(out or "").resolve()
    study = (comparing.stored_study(Path(scenario)) if own_folder else None) or study_of(scenario)
    methods = method_list(study, methods)
    check_rounds(tighten)
    if (bound or tighten) and seeds > 1 and study.model_error:
        cause = "with [model_error] each seed has a grid of its own; prove one seed at a time"
        raise refuse(study.name, option("bound"), cause)
    if (bound := bound or tighten > 0) and NO_CONTROL not in methods:
        methods = [*methods, NO_CONTROL]
    if bound:
        study.system.grid.require_balanced("the bound")
    stability = stability and study.system.grid.feeder is None
    specs = [run_spec(study, "replay", options, method) for method in methods]
    per_day = numbers(budgets, "budgets", "numbers, as in 1,2,4,8")
    runs = comparing.compared_runs(study, specs, per_day, seeds)
    given = [with_] if isinstance(with_, str | PathLike | Run) else with_ or ()
    stored = [one.folder if isinstance(one, Run) else Path(one) for one in given]
    guests = checked_guests(stored, study, [run.spec for run in runs], [run.name for run in runs])
    folder = Path(out) if out else new_folder(study.name, "compare")
    feedback.notice(*study.notices)
    runtimes = partial(runtime_of, runtime, address, workers)
    try:
        with feedback.progress(f"{study.name}, {len(runs)} runs") as progress:
            result = comparing.compare(
                folder, runs, runtimes, overwrite, stability, progress, guests
            )
        if bound:
            from rvsim.studies.bound import add_to_comparison

            with Store.read(folder / runs[0].name) as played, runtimes() as opened:
                proven = proven_bound(played.study, played.spec, opened, tighten)
            add_to_comparison(folder, result, proven)
        write_comparison_report(folder, True, shared := SharedBaselines())
        result["split"] = best_split(folder, result, shared)
    except KeyboardInterrupt as error:
        again = f"run it again with {option('out', folder)}"
        again += f" and without {option('overwrite', True)}" * overwrite
        error.add_note(f"stopped; the finished hours are kept. To go on, {again}")
        raise
    return table_of(result.pop("runs"), result | {"folder": folder}, index="run")
