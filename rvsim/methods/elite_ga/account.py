"""An N-1 study and a siting result as plain JSON, with the charts and tables that reports draw."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rvsim.arrays import Floats
from rvsim.grid.model import Grid
from rvsim.methods.elite_ga.contingencies import Cases, Outcome

_CHARTED = 30


def outcome_figures(outcome: Outcome) -> dict[str, Any]:
    """A figure that does not exist is NaN, and null in a file."""
    return {
        "status": outcome.status,
        "converged": outcome.converged,
        "reason": outcome.reason,
        "loss_mw": outcome.loss_mw,
        "vm_min": outcome.vm_min_pu,
        "vm_max": outcome.vm_max_pu,
        "loading": outcome.loading,
        "unserved_mw": outcome.unserved_mw,
        "cut_off": outcome.cut_off,
        "violations": [str(violation) for violation in outcome.violations],
    }


def case_figures(grid: Grid, cases: Cases) -> list[dict[str, Any]]:
    return [
        {
            "branch": grid.outage_labels[branch],
            "name": grid.branches.name[branch],
            "betweenness_mw": float(carried_mw),
            "probability": float(chance),
        }
        for branch, carried_mw, chance in zip(
            cases.branches, cases.betweenness_mw, cases.chance, strict=True
        )
    ]


def chart(
    title: str, axes: tuple[str, str], kind: str, series: dict[str, tuple[Any, Any]]
) -> dict[str, Any]:
    lines = [
        {"name": name, "x": np.asarray(x).tolist(), "y": np.asarray(y).tolist()}
        for name, (x, y) in series.items()
    ]
    return {"title": title, "x_label": axes[0], "y_label": axes[1], "kind": kind, "series": lines}


def table(title: str, columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> dict[str, Any]:
    return {"title": title, "columns": list(columns), "rows": [list(row) for row in rows]}


def outage_chart(
    title: str, y_label: str, grid: Grid, cases: Cases, series: dict[str, Floats]
) -> dict[str, Any]:
    """Bars for the weightiest outages."""
    labels = [grid.outage_labels[branch] for branch in cases.branches[:_CHARTED]]
    bars = {name: (labels, values[:_CHARTED]) for name, values in series.items()}
    return chart(title, ("branch out", y_label), "bar", bars)


def betweenness_chart(grid: Grid, cases: Cases, suffix: str = "") -> dict[str, Any]:
    series = {"betweenness": cases.betweenness_mw}
    return outage_chart(f"Electrical betweenness{suffix}", "MW", grid, cases, series)


def convergence_chart(histories: dict[str, Floats], penalty: float) -> dict[str, Any]:
    """Only the generations with as few unsolved cases as the last: a penalty would flatten it."""
    series = {}
    for name, best in histories.items():
        shown = np.flatnonzero(best > best.max(initial=-np.inf) - penalty / 2)
        series[name] = (shown + 1, best[shown])
    return chart("The GA's best individual", ("generation", "fitness"), "line", series)
