"""The diagnostics of a plan: its heaviest hour before and after, and each hour's load margin."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.continuation import NoMargin, trace
from rvsim.flow.curve import MARGIN, Curve
from rvsim.flow.stability import Reserves, reserves_of, weakest_buses
from rvsim.methods.benders_reserve.optima import HourOptimum
from rvsim.methods.benders_reserve.scoring import Candidate, ReserveCase
from rvsim.scheduling.batching import Search, ask
from rvsim.scheduling.diagnostics import Json, chart, table
from rvsim.scheduling.pool import SolverCache
from rvsim.scheduling.protocol import Request
from rvsim.text import listed

_MOST_BARS, _MOST_POINTS = 20, 40
_SHORTEST_DAY_HOURS = 23


@dataclass(frozen=True, eq=False)
class _PvCurve:
    figures: Json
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
    weakest = int([*weakest_buses(collapse), engine.network.infeed[0]][0])
    return _PvCurve(figures, shown[:, MARGIN], shown[:, curve.vm], reserves, weakest)


def _before_and_after(
    solvers: SolverCache, case: ReserveCase, settings: dict[str, Floats], in_full: bool
) -> Json:
    tried = {name: _pv_curve(solvers, case, setting, in_full) for name, setting in settings.items()}
    pvs = {name: pv for name, pv in tried.items() if pv}
    if not pvs:
        return {"charts": [], "tables": []}
    number, step = solvers.system.grid.buses.number, case.hour.step
    bus = next(iter(pvs.values())).weakest
    curves = {name: (pv.margins.round(6), pv.vm_pu[:, bus].round(6)) for name, pv in pvs.items()}
    most = np.max([pv.reserves.participation for pv in pvs.values()], axis=0)
    units = np.sort(np.argsort(-most, kind="stable")[: min(_MOST_BARS, np.count_nonzero(most))])
    labels = number[units].astype(str)
    bars = {name: (labels, pv.reserves.participation[units].round(6)) for name, pv in pvs.items()}
    rows = [
        [name, *list(pv.figures.values())[:-1], listed(pv.figures["limited"], _MOST_BARS)]
        for name, pv in pvs.items()
    ]
    columns = ("setting", "load margin", "Q_RS (Mvar)", "loss (MW)", "ends at", "units at Q_max")
    axes = ("added load, as a share of the hour's", "voltage (pu)")
    return {
        **{name: pv.figures for name, pv in pvs.items()},
        "charts": [
            chart(f"PV curve of bus {number[bus]}, step {step}", axes, "line", curves),
            chart(f"Participation factors, step {step}", ("generator bus", "factor"), "bar", bars),
        ],
        "tables": [table(f"The critical point, step {step}", columns, rows)],
    }


def _hour_notes(
    cases: Sequence[ReserveCase], points: Sequence[Candidate], used: Sequence[HourOptimum]
) -> list[str]:
    steps: dict[str, list[int]] = {}
    for case, point, optimum in zip(cases, points, used, strict=False):
        found = [f"no load margin, as {point.no_margin_reason}"] if point.no_margin_reason else []
        if optimum.account.stop == "iteration cap":
            found.append("the decomposition hit max_iterations before its stop rule")
        if case.required is not None and point.margin < case.required:
            found.append(f"the required margin of {case.required:g} was not reached")
        for note in found:
            steps.setdefault(note, []).append(case.hour.step)
    return [f"at step {listed(at, None)}: {note}" for note, at in steps.items()]


def diagnostics(
    request: Request,
    cases: Sequence[ReserveCase],
    points: Sequence[Candidate],
    used: Sequence[HourOptimum],
    notes: list[str],
) -> Search[Json]:
    peak = max(range(len(cases)), key=lambda k: cases[k].hour.demand_mw)
    settings = {"before": request.setting, "after": points[peak].setting}
    # The curves take longer than an hour's plan, and a run keeps only each day's first story.
    if request.memory and request.allowance.new_day[:_SHORTEST_DAY_HOURS].any():
        settings = {}
    report = yield from ask(_before_and_after, cases[peak], settings, not request.rolling)
    history, margins = used[peak].account, [point.margin for point in points]
    if len(cases) > 1:
        series = {"planned": ([case.hour.step for case in cases], np.round(margins, 6))}
        report["charts"].append(chart("Load margin", ("step", "load margin"), "line", series))
    if history.iterations:
        columns = ("iteration", "master's Q_RS (Mvar)", "load margin", "subproblem's Q_RS before")
        rows = [[k, *vars(one).values()] for k, one in enumerate(history.iterations, 1)]
        title = f"The decomposition, ended by: {history.stop}"
        report["tables"].append(table(title, (*columns, "and after", "candidates"), rows))
    notes = notes + _hour_notes(cases, points, used)
    if notes:
        report["tables"].append(table("Notes", ["note"], [[note] for note in notes]))
    capped = any(optimum.account.stop == "iteration cap" for optimum in used)
    figures = {"shown_step": cases[peak].hour.step, "stop": history.stop}
    return figures | {"iteration_cap_hit": capped, "load_margins": margins, "notes": notes} | report
