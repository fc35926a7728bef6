"""`replay`, `plan`, `resume`, `compare` and `site`. Keyword arguments are the commands' options."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from rvsim.api.arguments import PathText, runtime_of, study_of
from rvsim.api.results import Run
from rvsim.errors import refuse
from rvsim.flow.engines import EngineName
from rvsim.loop.records import RunSpec
from rvsim.loop.runtime import OptimiserClass
from rvsim.loop.study import Study
from rvsim.runs import compare as comparing
from rvsim.runs.run import check_resumable, name_of, new_folder, play
from rvsim.runs.spec import make_spec
from rvsim.runs.store import Store, check_free
from rvsim.scheduling.protocol import Variant

Method = str | OptimiserClass


def _spec(
    study: Study, kind: Literal["replay", "plan"], method: Method, **options: Any
) -> tuple[RunSpec, OptimiserClass | None]:
    if isinstance(method, str):
        return make_spec(study, kind, method, **options), None
    if not callable(method):
        cause = "pass a method's name or your optimiser's class, not an instance"
        raise refuse("", "method", cause)
    return make_spec(study, kind, name_of(method), own_method=True, **options), method


def _played(
    study: Study,
    chosen: tuple[RunSpec, OptimiserClass | None],
    out: PathText | None,
    overwrite: bool,
    where: tuple[str, str | None, int | None],
) -> Run:
    spec, own = chosen
    folder = Path(out) if out else new_folder(study.name, spec.method)
    check_free(folder, overwrite)
    with runtime_of(*where) as runtime, Store.create(folder, study, spec, overwrite) as store:
        play(store, runtime, own=own)
    return Run(folder)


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
    stability: bool = False,
    seed: int = 0,
    runtime: str = "ray",
    address: str | None = None,
    workers: int | None = None,
) -> Run:
    """Play days in closed loop."""
    study, options = study_of(scenario), {"engine": engine, "stability": stability, "seed": seed}
    chosen = _spec(study, "replay", method, days=days, start=start, variant=variant, **options)
    return _played(study, chosen, out, overwrite, (runtime, address, workers))


def plan(
    scenario: Any,
    method: Method = "three-stage",
    *,
    start: str | None = None,
    out: PathText | None = None,
    overwrite: bool = False,
    variant: Variant = "refined",
    engine: EngineName = "klu",
    stability: bool = False,
    seed: int = 0,
    runtime: str = "ray",
    address: str | None = None,
    workers: int | None = None,
) -> Run:
    """Plan one day in open loop, with its load known."""
    study, options = study_of(scenario), {"engine": engine, "stability": stability, "seed": seed}
    chosen = _spec(study, "plan", method, start=start, variant=variant, **options)
    return _played(study, chosen, out, overwrite, (runtime, address, workers))


def resume(
    folder: PathText,
    method: OptimiserClass | None = None,
    *,
    runtime: str = "ray",
    address: str | None = None,
    workers: int | None = None,
) -> Run:
    """Finish a run. One that had the caller's own optimiser needs that class again."""
    with Store.reopen(Path(folder)) as store:
        check_resumable(store, method)
        with runtime_of(runtime, address, workers) as opened:
            play(store, opened, own=method)
    return Run(folder)


def compare(
    scenario: Any,
    methods: Sequence[Method] = ("three-stage", "local", "fixed"),
    *,
    budgets: Sequence[int] = (),
    days: int = 1,
    start: str | None = None,
    out: PathText | None = None,
    overwrite: bool = False,
    variant: Variant = "refined",
    engine: EngineName = "klu",
    stability: bool = True,
    seed: int = 0,
    runtime: str = "ray",
    address: str | None = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """The rows of compare.csv by run; `attrs` has `folder`, `relaxed_mwh` and `common_hours`."""
    study, options = study_of(scenario), {"variant": variant, "engine": engine, "seed": seed}
    methods = comparing.method_names(methods) if isinstance(methods, str) else methods
    chosen = [
        _spec(study, "replay", method, days=days, start=start, **options) for method in methods
    ]
    folder = Path(out) if out else new_folder(study.name, "compare")
    field = comparing.entrants(study, chosen, budgets)
    result = comparing.compare(
        folder, field, lambda: runtime_of(runtime, address, workers), overwrite, stability
    )
    table = pd.DataFrame(result.pop("runs")).set_index("run")
    table.attrs = result | {"folder": folder}
    return table


def site(
    scenario: PathText,
    method: str = "elite-ga",
    *,
    investment: float | None = None,
    out: PathText | None = None,
    overwrite: bool = False,
    variant: Variant = "refined",
    seed: int = 0,
    runtime: str = "ray",
    address: str | None = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """`bus` and `mvar` of each site; `attrs` has `folder` and the rest of siting.json."""
    from rvsim.studies.siting.site import SiteOptions, Siting

    if not isinstance(scenario, str | PathLike):
        cause = f"pass a built-in name or a TOML file, not a {type(scenario).__name__}"
        raise refuse("", "scenario", cause)
    folder = Path(out) if out else None
    options = SiteOptions(method, variant, seed, investment, out=folder, overwrite=overwrite)
    siting = Siting(str(scenario), options)
    with runtime_of(runtime, address, workers) as opened:
        result = siting.run(opened)
    table = pd.DataFrame(result.pop("sites"), columns=["bus", "mvar"])
    table.attrs = result | {"folder": siting.folder}
    return table
