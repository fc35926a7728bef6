"""The hosting capacity study."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rvsim import feedback
from rvsim.api.arguments import PathText, runtime_of, study_of
from rvsim.api.results import table_of
from rvsim.api.running import Method, method_list, run_spec
from rvsim.arrays import Bools
from rvsim.errors import option, refuse
from rvsim.flow.engines import EngineName
from rvsim.inputs.scenario.faults import Faults
from rvsim.inputs.scenario.inverters import chosen_units
from rvsim.inputs.scenario.overrides import of_kind, static_units
from rvsim.opf.problem import SolverName
from rvsim.report import HOSTING, write_hosting_report
from rvsim.report.page import REPORT, subject
from rvsim.runs.run import new_folder
from rvsim.scenario.options import Variant
from rvsim.scenario.study import Study
from rvsim.store.folder import STORE, check_free, remove_results
from rvsim.studies.hosting import hosting_capacities, installed_mw
from rvsim.version import VERSION
from rvsim.writing import write_json

if TYPE_CHECKING:
    import pandas as pd


def hosting(
    scenario: Any,
    methods: Sequence[Method] | str = ("fixed", "local", "three-stage"),
    *,
    generators: Sequence[int | str] | str | None = None,
    days: int = 1,
    start: str | None = None,
    out: PathText | None = None,
    overwrite: bool = False,
    variant: Variant = "refined",
    engine: EngineName = "klu",
    solver: SolverName = "auto",
    seed: int = 0,
    runtime: str = "ray",
    address: str | None = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """Find how far static generation can grow before each method has a new violation hour.

    The arguments that are not listed here are those of `replay`.

    Args:
        methods: As in `compare`.
        generators: Bus numbers, labels, `"pv"` or `"wind"`. Default: all static ones but storage.

    Returns:
        A row for each method: `scale`, `mw`, the `limit` that binds, and its `curve` of trials.
        `attrs` has `folder` and the rest of hosting.json.
    """
    options, study = locals().copy(), study_of(scenario)
    specs = [run_spec(study, "replay", options, method) for method in method_list(study, methods)]
    if not specs or len({spec.method for spec, _ in specs}) < len(specs):
        raise refuse("", option("methods"), "name one or more methods, each once")
    units, (spec, _) = _growing_units(study, generators), specs[0]
    folder = Path(out) if out else new_folder(study.name, "hosting")
    if (folder / STORE).exists() or (folder / "compare.json").exists():
        raise refuse(folder, option("out"), "it holds a run or a comparison; name another folder")
    check_free(folder, overwrite, study.origin.files, (HOSTING, REPORT))
    feedback.notice(*study.notices)
    with (
        runtime_of(runtime, address, workers) as opened,
        feedback.progress(f"{study.name}, hosting capacity") as progress,
    ):
        rows = hosting_capacities(study, units, specs, opened.pool(study.system), progress)
    blind = [
        f"{row['method']} breaks limits in {hours} of {spec.steps} hours today; these cannot bind"
        for row in rows
        if (hours := row["violation_hours_today"])
    ]
    feedback.notice(*blind)
    result = {
        "scenario": subject(study.name, study.system.grid.name),
        "today_mw": installed_mw(study, units),
        "generators": np.array(study.system.grid.generator_labels)[units].tolist(),
        "start": spec.start,
        "steps": spec.steps,
        "seed": seed,
        "version": VERSION,
        "notices": [*blind, *study.notices],
    }
    folder.mkdir(parents=True, exist_ok=True)
    remove_results(folder)
    write_json(folder / HOSTING, result | {"methods": rows})
    write_hosting_report(folder)
    return table_of(rows, result | {"folder": folder})


def _growing_units(study: Study, names: Sequence[int | str] | str | None) -> Bools:
    grid, faults = study.system.grid, Faults(study.name)
    units = static_units(grid) & ~of_kind(grid, "storage")
    if names is not None:
        listed = [*(names.replace(",", " ").split() if isinstance(names, str) else names)]
        units = chosen_units(grid, listed, (option("generators"),), faults)
        faults.raise_any()
    units &= study.profile.nominal(grid).generation_mva.real > 0
    if not units.any():
        cause = "there is no static generator with MW to scale; add one to the grid file"
        raise refuse(study.name, option("generators"), cause)
    return units
