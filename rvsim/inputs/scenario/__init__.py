"""Read a scenario into a validated `Study`, or raise an `InputError` that lists every fault."""

from collections.abc import Mapping
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

from rvsim.errors import Fault, InputError
from rvsim.grid.model import Grid
from rvsim.inputs.scenario.assemble import assemble
from rvsim.inputs.scenario.document import builtin_names, locate, plain, read_document
from rvsim.inputs.scenario.faults import Faults
from rvsim.inputs.scenario.paths import with_paths
from rvsim.scenario.study import Study

__all__ = ["builtin_names", "load_study", "scenario_tables", "study_from"]


def load_study(scenario: str | Path, *, confined: bool = False) -> Study:
    """Load a built-in scenario or a TOML file.

    A `confined` scenario may read no file outside its own folder, and no message shows the folder.
    """
    path = locate(scenario)
    if not confined:
        return _load(path, confined)
    path = path.resolve()

    def without_folder(text: str) -> str:
        return text.replace(f"{path.parent}/", "").replace(str(path.parent), ".")

    try:
        study = _load(path, confined)
    except InputError as error:
        faults = (Fault(*map(without_folder, astuple(fault))) for fault in error.faults)
        raise InputError(*faults) from None
    return replace(study, notices=tuple(map(without_folder, study.notices)))


def _load(path: Path, confined: bool) -> Study:
    tables, text = read_document(path)
    return assemble(tables, Faults(str(path), text), path.parent, path.stem, confined=confined)


def study_from(
    tables: dict[str, Any],
    *,
    grid: Grid | None = None,
    folder: Path = Path(),
    name: str = "scenario",
    net: Mapping[str, Any] | None = None,
) -> Study:
    """Load a scenario from a dict, with paths relative to `folder`. `grid` replaces `source`.

    `net` is the pandapower net that `grid` was made of, which may have profiles of its own.
    """
    return assemble(plain(tables), Faults(name), folder, name, grid=grid, net=net)


def scenario_tables(scenario: str | Path) -> dict[str, Any]:
    """The scenario's unvalidated tables, with absolute paths so that a copy runs in any folder."""
    path = locate(scenario)
    tables, _ = read_document(path)
    return with_paths(tables, path.parent, lambda _, name: str((path.parent / name).resolve()))
