"""The search's account of itself, after the paper's tables 2 and 3."""

from typing import Any

from rvsim.methods.int_pso import segments
from rvsim.methods.int_pso.moves import moves, wear
from rvsim.methods.int_pso.search import SegmentSearch, Stage
from rvsim.scheduling.horizon import Horizon

_MOST_DEVICES_SHOWN = 12


def diagnostics(horizon: Horizon, search: SegmentSearch) -> dict[str, Any]:
    stages = [_figures(horizon, stage) for stage in search.stages]
    keys = ("stage", "segments", "first_hours", "loss_mwh", "l", "infeasible_hours")
    tables = [
        {
            "title": "Loss and wear after each stage",
            "columns": [
                "stage",
                "segments",
                "first hours",
                "loss (MWh)",
                "l",
                "hours outside a limit",
            ],
            "rows": [[_cell(stage[key]) for key in keys] for stage in stages],
        }
    ]
    if len(horizon.system.devices) <= _MOST_DEVICES_SHOWN:
        names = ", ".join(device.id for device in horizon.system.devices)
        rows = [
            [stage.name, len(stage.starts), _positions(stage), _cell(figures["moves"])]
            for stage, figures in zip(search.stages, stages, strict=True)
        ]
        columns = ["stage", "segments", "positions (hours)", "moves"]
        tables.append({"title": f"Positions of {names}", "columns": columns, "rows": rows})
    return {
        "stages": stages,
        "splitting_stopped": search.stopped,
        "power_flows": search.scorer.flows,
        "ipopt_solves": horizon.solves,
        "tables": tables,
        "charts": [
            _chart("Loss after each stage", "loss (MWh)", [s["loss_mwh"] for s in stages]),
            _chart("Wear after each stage", "l = Σ moves / limit", [s["l"] for s in stages]),
        ],
    }


def _figures(horizon: Horizon, stage: Stage) -> dict[str, Any]:
    allowance, solutions = horizon.request.allowance, horizon.solve(stage.schedule)
    counted = moves(allowance, stage.schedule)
    return {
        "stage": stage.name,
        "segments": len(stage.starts),
        "first_hours": stage.starts.tolist(),
        "loss_mwh": float(sum(solution.loss_mw for solution in solutions if solution.solved)),
        "l": float(wear(allowance, counted)),
        "moves": counted.tolist(),
        "infeasible_hours": sum(not solution.feasible for solution in solutions),
    }


def _cell(value: Any) -> Any:
    return ", ".join(map(str, value)) if isinstance(value, list) else value


def _positions(stage: Stage) -> str:
    runs = segments.hours_of(segments.constant_runs(stage.schedule), len(stage.schedule))
    spans = [f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    rows = [",".join(map(str, stage.schedule[run[0]])) for run in runs]
    return "; ".join(f"({row}) in {span}" for row, span in zip(rows, spans, strict=True))


def _chart(title: str, name: str, values: list[float]) -> dict[str, Any]:
    series = {"name": name, "x": list(range(1, len(values) + 1)), "y": values}
    return {"title": title, "x_label": "stage", "y_label": name, "kind": "line", "series": [series]}
