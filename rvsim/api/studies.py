"""One-off studies: `flow`, `margin`, `contingencies` and `site`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from rvsim import feedback
from rvsim.api.arguments import PathText, grid_of, named_numbers, numbers, runtime_of, study_of
from rvsim.api.results import Run, table_of
from rvsim.errors import check_choice, option, refuse
from rvsim.flow.engines import EngineName
from rvsim.grid.system import System
from rvsim.ownership import check_replaceable
from rvsim.scenario.options import Variant
from rvsim.store.store import STORE, Store
from rvsim.writing import write_csv

if TYPE_CHECKING:
    import pandas as pd

    from rvsim.grid.model import Outages
    from rvsim.studies.outage_cases import Subject

_WORTH_RAY = 2_000_000  # buses times outages: a smaller study ends before Ray has started


def flow(
    grid: Any, *, q_limits: bool = True, engine: EngineName = "klu", controls: bool = False
) -> pd.DataFrame:
    """Solve one AC power flow of a grid as its file gives it.

    Args:
        grid: A grid source or a pandapower net.
        q_limits: Keep generators within their reactive limits.
        engine: The power flow: `"klu"` (rvsim's own) or `"pandapower"`.
        controls: Let the file's own tap and shunt regulators act.

    Returns:
        `vm_pu` by bus number, NaN where a bus has no voltage. `attrs` has `grid`, `converged`,
        `reason`, `loss_mw`, `unserved_mw`, `vm_min`, `vm_max` and `notices`. With `controls`, it
        also has `controls`: each regulated device's `initial_position`, `position`, `value` and
        `in_band`.
    """
    from rvsim.studies.power_flow import flow_figures

    check_choice("engine", engine, ("klu", "pandapower"))
    read = grid_of(grid)
    figures = flow_figures(read, q_limits, engine, controls)
    figures |= {"grid": read.name, "notices": read.notices}
    rows = [
        {"bus": bus if read.feeder else int(bus), "vm_pu": vm_pu}
        for bus, vm_pu in figures.pop("vm").items()
    ]
    return table_of(rows, figures, index="bus", dtype={"vm_pu": float})


def margin(
    grid: Any,
    *,
    q_limits: bool = True,
    growth: Literal["proportional", "reserve"] = "proportional",
    buses: Iterable[int] | str | None = None,
    curves: PathText | None = None,
) -> pd.DataFrame:
    """Find how far the load can grow before the voltage collapses, by continuation power flow.

    Args:
        grid: A grid source or a pandapower net.
        q_limits: Keep generators within their reactive limits.
        growth: Generators share the added load by their output, or by their reactive reserve.
        buses: Grow only these buses' load. Default: all load.
        curves: A CSV file to which every bus's PV curve is written.

    Returns:
        The weakest buses, weakest first, with `vm_pu` and `critical_vm_pu`. `attrs` has
        `load_margin` (0.5 means that the load can grow by half), `added_mw`, `cause`,
        `reserve_mvar`, `limits`, `generators`, `curves`, `grid` and `notices`.
    """
    from rvsim.studies.margin import collapse_of_grid, curve_table, margin_figures

    check_choice("growth", growth, ("proportional", "reserve"))
    growing = numbers(buses, "buses", "bus numbers, as in 4,12,16")
    if buses is not None and not (growing and all(bus.is_integer() for bus in growing)):
        raise refuse("", option("buses"), f"{buses!r} is no list of bus numbers, as in 4,12,16")
    if curves is not None and Path(curves).suffix.lower() != ".csv":
        cause = "the curves are written as CSV; end the name in .csv"
        raise refuse(curves, option("curves"), cause)
    if curves is not None:
        check_replaceable(Path(curves), kind="curves.csv")
    read = grid_of(grid)
    read.require_balanced("the load margin")
    collapse = collapse_of_grid(read, q_limits, growth, [int(bus) for bus in growing] or None)
    notices = read.notices
    if not collapse.curve.network.pv.any():
        notices += ("no controllable generator but the slack, which has no reactive limit",)
        feedback.notice(notices[-1])
    if curves is not None:
        write_csv(Path(curves), *curve_table(collapse))
    figures = margin_figures(collapse) | {"grid": read.name, "notices": notices}
    return table_of(figures.pop("weakest_buses"), figures, index="bus")


def contingencies(
    grid: Any,
    *,
    step: int | None = None,
    minute: float | None = None,
    outages: Iterable[str] | PathText | None = None,
    by: Literal["betweenness", "severity"] | None = None,
    samples: int | None = None,
    probabilities: Mapping[str, float] | str = "",
    q_limits: bool = True,
    voltages: bool = False,
    seed: int = 0,
    runtime: str | None = None,
    address: str | None = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """Try outages in turn (N-1), solve the power flow of each, and rank them.

    Args:
        grid: A grid source or a pandapower net, a scenario, or a `Run` or its folder.
        step: The hour of a run, or of a scenario's load. Default for a scenario: its peak.
        minute: The minute within that hour. Default: a run's last state, a scenario's first.
        outages: `"all"`, `"branches"`, `"generators"`, a list such as `["generator:2"]`, or a
            PSS/E `.con` file. Default: a grid's branches; else `[security]`'s, or all.
        by: The ranking. Default: a grid's by betweenness, any other by severity.
        samples: Draw this many branch outages by Monte Carlo. Default: take each one.
        probabilities: Each branch's chance of being the one that is out, as `{"1-2": 0.3}`.
            The other branches share the rest.
        q_limits: Keep generators within their reactive limits.
        voltages: Add the column `vm`, each bus's voltage, up to five million voltages in all.
        seed: Seeds the draws.
        runtime: `"ray"` or `"local"`. Default: Ray for a large grid only.
        address: The HOST:PORT of a Ray cluster to join.
        workers: The number of Ray workers. Default: one a core, up to 8.

    Returns:
        A row for each outage. `attrs` has `intact`, `counts`, `insecure_outages`, `left_out`,
        `branches_in_service`, `grid` and `notices`; and `scenario`, `step` and `time` of an hour.
    """
    from rvsim.studies.contingencies import ContingencyOptions, contingency_figures

    chances = named_numbers(probabilities or "", "probabilities", "1-2=0.3,2-3=0.1", str)
    subject, notices = _subject_of(grid, step, minute)
    system = subject.system
    system.grid.require_balanced("N-1")
    listed, left_out = _outages_of(subject, outages)
    by = by or ("severity" if subject.facts else "betweenness")
    options = ContingencyOptions(q_limits, by, chances, samples, seed, voltages, listed)
    options.check(system.grid)
    large = options.voltage_count(system.grid) > _WORTH_RAY
    runtime = runtime or ("ray" if address or workers or large else "local")
    with (
        runtime_of(runtime, address, workers) as opened,
        feedback.progress(system.grid.name) as progress,
    ):
        figures = contingency_figures(subject, opened.pool(system), options, progress)
    return table_of(figures.pop("outages"), figures | {"notices": (*notices, *left_out)})


def _subject_of(
    source: Any, step: int | None, minute: float | None
) -> tuple[Subject, tuple[str, ...]]:
    """Return the state that a grid, a scenario or a run stands for, and its reader's notices."""
    from rvsim.inputs.scenario import builtin_names
    from rvsim.studies.outage_cases import as_in_file, of_run, of_scenario

    if minute is not None and not (isinstance(minute, int | float) and 0 <= minute < 60):
        raise refuse("", option("minute"), f"it is from 0 to below 60, not {minute!r}")
    source = source.folder if isinstance(source, Run) else source
    path = Path(source) if isinstance(source, str | PathLike) else Path("net")
    if os.path.isfile(path / STORE):
        with Store.read(path) as store:
            return of_run(store, step, minute), ()
    if os.path.isfile(path / "compare.json"):
        raise refuse(path, "", "this is a comparison; name the folder of one of its runs")
    named = path.suffix.lower() == ".toml" or str(path) in builtin_names()
    if named or (isinstance(source, Mapping) and "grid" in source):
        study = study_of(source)
        feedback.notice(*study.notices)
        return of_scenario(study, step, minute), study.notices
    grid = grid_of(source)
    if step is not None or minute is not None:
        cause = "a grid has no hours; name a scenario, or a run's folder"
        raise refuse("", option("minute" if step is None else "step"), cause)
    return as_in_file(System.of_file(grid)), grid.notices


def _outages_of(
    subject: Subject, wanted: Iterable[str] | PathText | None
) -> tuple[dict[str, Outages] | None, list[str]]:
    """Return the outages by label, or None for a grid's branches; and notices of those left out."""
    from rvsim.inputs.scenario.faults import Faults
    from rvsim.inputs.scenario.security import GROUPS, chosen_outages, outages_in_file

    if wanted is None and (security := subject.security):
        return dict(zip(security.labels, security.outages, strict=True)), []
    if wanted is None and not subject.facts:
        return None, []
    faults, system, key = Faults(""), subject.system, (option("outages"),)
    if wanted is None or wanted in GROUPS:
        listed = chosen_outages(system, str(wanted or "all"), key, faults)
    elif not isinstance(wanted, str | PathLike):
        listed = chosen_outages(system, list(map(str, wanted)), key, faults)
    elif os.path.isfile(wanted) or Path(wanted).suffix.lower() == ".con":
        listed = outages_in_file(system, Path(wanted), faults)
    else:
        listed = chosen_outages(system, str(wanted).replace(",", " ").split(), key, faults)
    faults.raise_any()
    if not listed:
        raise refuse("", key[0], "this lists no outage that can be tried")
    feedback.notice(*faults.notices)
    return listed, faults.notices


def site(
    scenario: PathText,
    method: str = "elite-ga",
    *,
    investment: float | None = None,
    sweep: Iterable[float] | str = (),
    front: bool = False,
    plan: Mapping[int, float] | str | None = None,
    out: PathText | None = None,
    overwrite: bool = False,
    variant: Variant = "refined",
    seed: int = 0,
    runtime: str = "ray",
    address: str | None = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """Choose where to build reactive compensation, and how much.

    Args:
        scenario: A built-in scenario's name or a TOML file. Its `[siting]` gives the costs.
        method: `"elite-ga"` or `"linear-lp"`.
        investment: The most that a plan may cost. Default: the scenario's.
        sweep: Other investments to plan for.
        front: Also find the best plan at each cost.
        plan: Score this plan, as `{bus: Mvar}`, and search for none.
        out: The result's folder. Default: a new one under `runs/`.
        overwrite: Replace a result that the folder holds.
        variant: `"paper"`, the method as published, or `"refined"`.
        seed: Seeds every random choice.
        runtime: `"ray"`, or `"local"` for all in this process.
        address: The HOST:PORT of a Ray cluster to join.
        workers: The number of Ray workers. Default: one a core, up to 8.

    Returns:
        The `bus` and `mvar` of each site. `attrs` has `folder` and the rest of siting.json.
    """
    from rvsim.studies.siting.site import SiteOptions, Siting

    if not isinstance(scenario, str | PathLike):
        cause = f"pass a built-in name or a TOML file, not a {type(scenario).__name__}"
        raise refuse("", "scenario", cause)
    investments = numbers(sweep, "sweep", "numbers, as in 40,60,80")
    given = None if plan is None else named_numbers(plan, "plan", "3=41.5,5=12", int)
    folder = Path(out) if out else None
    siting = Siting(
        str(scenario),
        SiteOptions(
            method, variant, seed, investment, investments, front, given, folder, overwrite
        ),
    )
    feedback.notice(*siting.notices)
    with (
        runtime_of(runtime, address, workers) as opened,
        feedback.progress(f"{siting.study.name}, {method}") as progress,
    ):
        result = siting.run(opened, progress)
    feedback.notice(*result.get("notices", ()))
    result["folder"] = siting.folder
    return table_of(result.pop("sites"), result, columns=["bus", "mvar"])
