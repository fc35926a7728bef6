"""The method's account of a plan: the heaviest hour before and after, and every hour's margin."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.continuation import NoMargin, trace
from rvsim.flow.curve import MARGIN, Curve
from rvsim.flow.stability import Reserves, reserves_of, weakest_buses
from rvsim.methods.benders_reserve.optima import HourOptimum, demand_mw
from rvsim.methods.benders_reserve.scoring import Candidate, ReserveCase
from rvsim.scheduling.batching import Search, ask
from rvsim.scheduling.pool import SolverCache
from rvsim.scheduling.protocol import Request

_MOST_BARS, _MOST_POINTS = 20, 40


@dataclass(frozen=True, eq=False)
class _PvCurve:
    figures: dict[str, Any]
    margins: Floats
    vm_pu: Floats  # (points, buses)
    reserves: Reserves
    weakest: int


def _pv_curve(
    solvers: SolverCache, case: ReserveCase, setting: Floats, in_full: bool
) -> _PvCurve | None:
    engine, number = solvers.flow(case.hour.outages), solvers.system.grid.buses.number
    flow = engine.solve(case.hour.injections, setting)
    curve = Curve(engine.network, case.hour.injections, setting, case.growth)
    try:
        collapse = trace(curve, flow, in_full=in_full)
    except NoMargin:
        return None
    reserves, points = reserves_of(collapse), np.array(collapse.points)
    figures = {
        "load_margin": collapse.margin,
        "reserve_mvar": reserves.system_mvar,
        "loss_mw": flow.loss_mw,
        "cause": collapse.cause,
        "limited": number[(collapse.at_limit > 0) & engine.network.watched].tolist(),
    }
    shown = points[np.unique(np.linspace(0, len(points) - 1, _MOST_POINTS).round().astype(int))]
    weakest = int([*weakest_buses(collapse), engine.network.slack[0]][0])
    return _PvCurve(figures, shown[:, MARGIN], shown[:, curve.vm], reserves, weakest)


def _chart(title: str, axes: tuple[str, str], kind: str, series: dict[str, Any]) -> dict[str, Any]:
    drawn = [
        {"name": name, "x": np.asarray(x).tolist(), "y": np.round(y, 6).tolist()}
        for name, (x, y) in series.items()
    ]
    return {"title": title, "x_label": axes[0], "y_label": axes[1], "kind": kind, "series": drawn}


def _table(title: str, columns: Sequence[str], rows: list[list[Any]]) -> dict[str, Any]:
    return {"title": title, "columns": list(columns), "rows": rows}


def _before_and_after(
    solvers: SolverCache, case: ReserveCase, settings: dict[str, Floats], in_full: bool
) -> dict[str, Any]:
    tried = {name: _pv_curve(solvers, case, setting, in_full) for name, setting in settings.items()}
    views = {name: view for name, view in tried.items() if view}
    if not views:
        return {"charts": [], "tables": []}
    number, step = solvers.system.grid.buses.number, case.hour.step
    bus = next(iter(views.values())).weakest
    curves = {name: (view.margins.round(6), view.vm_pu[:, bus]) for name, view in views.items()}
    most = np.max([view.reserves.participation for view in views.values()], axis=0)
    units = np.sort(np.argsort(-most, kind="stable")[: min(_MOST_BARS, np.count_nonzero(most))])
    labels = number[units].astype(str)
    bars = {name: (labels, view.reserves.participation[units]) for name, view in views.items()}
    rows = [
        [name, *list(view.figures.values())[:-1], _listed(view.figures["limited"])]
        for name, view in views.items()
    ]
    columns = (
        "setting",
        "load margin",
        "Q_RS (Mvar)",
        "loss (MW)",
        "ends at",
        "units at most Mvar",
    )
    axes = ("added load, as a share of the hour's", "voltage (pu)")
    return {
        **{name: view.figures for name, view in views.items()},
        "charts": [
            _chart(f"PV curve of bus {number[bus]}, step {step}", axes, "line", curves),
            _chart(f"Participation factors, step {step}", ("generator bus", "factor"), "bar", bars),
        ],
        "tables": [_table(f"The critical point, step {step}", columns, rows)],
    }


def _listed(numbers: list[int]) -> str:
    more = f" and {len(numbers) - _MOST_BARS} more" if len(numbers) > _MOST_BARS else ""
    return ", ".join(map(str, numbers[:_MOST_BARS])) + more


def _hour_notes(
    cases: Sequence[ReserveCase], points: Sequence[Candidate], used: Sequence[HourOptimum]
) -> list[str]:
    steps: dict[str, list[int]] = {}
    for case, point, ideal in zip(cases, points, used, strict=False):
        found = [f"no load margin, as {point.no_margin_reason}"] if point.no_margin_reason else []
        if ideal.account.stop == "iteration cap":
            found.append("the decomposition hit max_iterations before its stop rule")
        if case.required is not None and point.margin < case.required:
            found.append(f"the required margin of {case.required:g} was not reached")
        for trouble in found:
            steps.setdefault(trouble, []).append(case.hour.step)
    return [f"at step {', '.join(map(str, at))}: {trouble}" for trouble, at in steps.items()]


def diagnostics(
    request: Request,
    cases: Sequence[ReserveCase],
    points: Sequence[Candidate],
    used: Sequence[HourOptimum],
    notes: list[str],
) -> Search[dict[str, Any]]:
    peak = max(range(len(cases)), key=lambda k: demand_mw(cases[k].hour))
    settings = {"before": request.setting, "after": points[peak].setting}
    story = yield from ask(_before_and_after, cases[peak], settings, not request.rolling)
    account, margins = used[peak].account, [point.margin for point in points]
    if len(cases) > 1:
        series = {"planned": ([case.hour.step for case in cases], margins)}
        story["charts"].append(_chart("Load margin", ("step", "load margin"), "line", series))
    if account.iterations:
        columns = ("iteration", "master's Q_RS (Mvar)", "load margin", "subproblem's Q_RS before")
        rows = [[k, *vars(one).values()] for k, one in enumerate(account.iterations, 1)]
        title = f"The decomposition, ended by: {account.stop}"
        story["tables"].append(_table(title, (*columns, "and after", "candidates"), rows))
    notes = notes + _hour_notes(cases, points, used)
    if notes:
        story["tables"].append(_table("Notes", ["note"], [[note] for note in notes]))
    capped = any(ideal.account.stop == "iteration cap" for ideal in used)
    figures = {
        "shown_step": cases[peak].hour.step,
        "stop": account.stop,
        "iteration_cap_hit": capped,
    }
    return figures | {"load_margins": margins, "notes": notes} | story
