"""The diagnostics of an `int-pso` plan, after the paper's tables 2 and 3."""

from rvsim.methods.int_pso import segments
from rvsim.methods.int_pso.moves import moves, wear
from rvsim.methods.int_pso.search import SegmentSearch, Stage
from rvsim.scheduling.diagnostics import Json, chart, table
from rvsim.scheduling.horizon import Horizon
from rvsim.text import listed

_MOST_DEVICES_SHOWN = 12


def diagnostics(horizon: Horizon, search: SegmentSearch) -> Json:
    stages = [_figures(horizon, stage) for stage in search.stages]
    keys = ("stage", "segments", "first_hours", "loss_mwh", "l", "infeasible_hours")
    columns = ("stage", "segments", "first hours", "loss (MWh)", "l", "hours outside a limit")
    rows = [
        [listed(s[key], None) if key == "first_hours" else s[key] for key in keys] for s in stages
    ]
    tables = [table("Loss and wear after each stage", columns, rows)]
    if len(devices := horizon.system.devices) <= _MOST_DEVICES_SHOWN:
        rows = [
            [stage.name, len(stage.starts), _positions(stage), listed(figures["moves"], None)]
            for stage, figures in zip(search.stages, stages, strict=True)
        ]
        title = f"Positions of {listed([device.id for device in devices], None)}"
        tables.append(table(title, ("stage", "segments", "positions (hours)", "moves"), rows))

    def by_stage(what: str, label: str, key: str) -> Json:
        series = {label: (range(1, len(stages) + 1), [stage[key] for stage in stages])}
        return chart(f"{what} after each stage", ("stage", label), "line", series)

    return {
        "stages": stages,
        "splitting_stopped": search.stopped,
        "power_flows": search.scorer.flows,
        "ipopt_solves": horizon.solves,
        "tables": tables,
        "charts": [
            by_stage("Loss", "loss (MWh)", "loss_mwh"),
            by_stage("Wear", "l = Σ moves / limit", "l"),
        ],
    }


def _figures(horizon: Horizon, stage: Stage) -> Json:
    allowance = horizon.request.allowance
    counted = moves(allowance, stage.schedule)
    return {
        "stage": stage.name,
        "segments": len(stage.starts),
        "first_hours": stage.starts.tolist(),
        "loss_mwh": horizon.loss_mwh(stage.schedule),
        "l": float(wear(allowance, counted)),
        "moves": counted.tolist(),
        "infeasible_hours": horizon.infeasible_hours(stage.schedule),
    }


def _positions(stage: Stage) -> str:
    runs = segments.hours_of(segments.constant_runs(stage.schedule), len(stage.schedule))
    spans = [f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    rows = [",".join(map(str, stage.schedule[run[0]])) for run in runs]
    return "; ".join(f"({row}) in {span}" for row, span in zip(rows, spans, strict=True))
