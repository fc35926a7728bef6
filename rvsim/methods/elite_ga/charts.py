"""Charts of the outages and of the GA's convergence."""

from typing import Any

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.contingencies import OutageList
from rvsim.grid.model import Grid
from rvsim.scheduling.diagnostics import chart

_CHARTED = 30


def outage_chart(
    title: str, y_label: str, grid: Grid, cases: OutageList, series: dict[str, Floats]
) -> dict[str, Any]:
    """Return a bar chart of the outages with the most weight."""
    labels = [grid.outage_labels[branch] for branch in cases.branches[:_CHARTED]]
    bars = {name: (labels, values[:_CHARTED]) for name, values in series.items()}
    return chart(title, ("branch out", y_label), "bar", bars)


def betweenness_chart(grid: Grid, cases: OutageList, suffix: str = "") -> dict[str, Any]:
    series = {"betweenness": cases.betweenness_mw}
    return outage_chart(f"Electrical betweenness{suffix}", "MW", grid, cases, series)


def convergence_chart(histories: dict[str, Floats], penalty: float) -> dict[str, Any]:
    """Chart the best fitness, leaving out generations whose penalty would flatten the curve."""
    series = {}
    for name, best in histories.items():
        shown = np.flatnonzero(best > best.max(initial=-np.inf) - penalty / 2)
        series[name] = (shown + 1, best[shown])
    return chart("The GA's best individual", ("generation", "fitness"), "line", series)
