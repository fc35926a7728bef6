"""Reading and writing users' files: `profile`, `init`, `export`, `report` and `verify`."""

from __future__ import annotations

import os
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rvsim import feedback
from rvsim.api.arguments import PathText, runtime_of
from rvsim.api.results import table_of
from rvsim.errors import Fault, InputError, option, refuse
from rvsim.loop.runtime import default_workers
from rvsim.ownership import check_not_input, file_digest, is_ours, is_result
from rvsim.store.store import Store
from rvsim.writing import replacing

if TYPE_CHECKING:
    import pandas as pd

    from rvsim.inputs.profiles import LoadTable

_SCENARIO = Path("scenario.toml")


def _load_table(file: PathText, keys: dict[str, Any]) -> LoadTable:
    from pydantic import ValidationError

    from rvsim.inputs.profiles import LoadTable

    try:
        return LoadTable(file=str(file), **{k: v for k, v in keys.items() if v is not None})
    except ValidationError as error:
        causes = ((e["loc"][:1], e["msg"].removeprefix("Value error, ")) for e in error.errors())
        faults = (Fault("", "".join(option(str(k)) for k in key), cause) for key, cause in causes)
        raise InputError(*faults) from None


def profile(file: PathText, **options: Any) -> pd.DataFrame:
    """Read a load file, and show how it was understood.

    Args:
        file: A CSV or other text file, or an xlsx or xls workbook.
        **options: The keys of the scenario's `[load]`, such as `column`, `where` and `timezone`.

    Returns:
        Each hour's `time`, `factor` and `forecast`, as shares of the peak. `attrs` has `peak`,
        `time_column`, `column`, `forecast_column`, `step_minutes` and `notices`.
    """
    from rvsim.inputs.profiles import describe

    read = describe(Path(file), _load_table(file, options))
    feedback.notice(*read.notices)
    forecast = float("nan") if read.forecast is None else read.forecast / read.peak
    names = ("time_column", "column", "forecast_column", "step_minutes", "notices", "peak")
    columns = {"time": read.times, "factor": read.actual / read.peak, "forecast": forecast}
    return table_of(columns, {name: getattr(read, name) for name in names})


def init(
    grid: PathText,
    load: PathText | None = None,
    *,
    snapshots: PathText | None = None,
    start: str | None = None,
    overwrite: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Write a commented scenario.toml for a grid, in the current folder.

    Args:
        grid: A grid source.
        load: A load file. Default: the built-in day curve.
        snapshots: In place of a load file, solved cases: a folder, or a pattern such as
            `"day/*.raw"`. They become the `[history]`, which takes `step_minutes` and
            `timezone` from the options.
        start: The time of the first snapshot, where the files give none.
        overwrite: Replace an existing scenario.toml.
        **options: How to read the load file, as for `profile`.

    Returns:
        The `file` that was written, and the lists of what was `found` and `assumed`.
    """
    from rvsim.inputs.scenario.starter import starter

    if not isinstance(grid, str | os.PathLike):
        raise refuse("", "grid", f"pass a grid source, not a {type(grid).__name__}")
    check_not_input(_SCENARIO, [str(grid), str(load)])
    if os.path.lexists(_SCENARIO) and not overwrite:
        cause = f"this file exists; move it away, or pass {option('overwrite', True)}"
        raise refuse(_SCENARIO, "", cause)
    history, options = None, options | ({} if start is None else {"start": start})
    if snapshots is not None:
        if load is not None:
            raise refuse("", option("snapshots"), f"they take the place of {option('load')}")
        timing = {key: options.pop(key, None) for key in ("start", "step_minutes", "timezone")}
        history = {"snapshots": str(snapshots)} | {k: v for k, v in timing.items() if v is not None}
    if load is None and (given := [key for key, value in options.items() if value is not None]):
        cause = f"this says how to read a load file; name one with {option('load')}"
        cause = f"this is the time of {option('snapshots')}" if given[0] == "start" else cause
        raise refuse("", option(given[0]), cause)
    made = starter(str(grid), None if load is None else _load_table(load, options), history)
    with replacing(_SCENARIO) as file:
        file.write(made.text)
    return {"file": _SCENARIO, "found": list(made.found), "assumed": list(made.assumed)}


def export(folder: PathText, file: PathText, *, step: int, overwrite: bool = False) -> list[str]:
    """Write one hour of a run as a pandapower network, a MATPOWER case or an OpenDSS script.

    Args:
        folder: A run's folder.
        file: A name that ends in .json (pandapower), .m or .mat (MATPOWER), or .dss (a feeder).
        step: The hour, counted from 0 as in hours.csv.
        overwrite: Replace the file if it exists.

    Returns:
        Notices of what the format could not hold.
    """
    from rvsim.results.export import stored_point, write_case

    with Store.read(Path(folder)) as store:
        point, inputs = stored_point(store, step), store.study.origin.file_digests
    path = Path(file)
    if path.is_file() and (file_digest(path) in inputs or (is_result(path) and is_ours(path))):
        raise refuse(path, "", "this file is the run's input, or a result; choose another name")
    notices = write_case(point, path, overwrite)
    feedback.notice(*notices)
    return notices


def report(folder: PathText) -> Path:
    """Write report.html, one page that works offline, and return its path.

    Args:
        folder: The folder of a run, a comparison or a siting result.
    """
    from rvsim.report import write_report

    return write_report(Path(folder))


def verify(
    folder: PathText,
    *,
    runtime: str = "ray",
    address: str | None = None,
    workers: int | None = None,
) -> dict[str, Any]:
    """Solve a run again in a second power flow, recount its moves and check its files.

    `runtime`, `address` and `workers` are those of `replay`. Ray is started only for a run that is
    long enough to repay it.

    Args:
        folder: A run's folder.

    Returns:
        `agrees`, the `findings` (each with `step`, `time` and `cause`), and the recomputed totals.
    """
    from rvsim.results import verify as checks

    deferred = runtime == "ray" and address is None
    start = partial(runtime_of, runtime, address, workers) if deferred else None
    with (
        runtime_of("local" if deferred else runtime, address, workers) as present,
        feedback.progress("verify") as progress,
    ):
        sharing = checks.Workers(present, start, workers or default_workers())
        result = checks.verify(Path(folder), progress, sharing)
    return {"agrees": result.agrees, **asdict(result)}
