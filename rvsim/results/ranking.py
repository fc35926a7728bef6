"""Ranking a comparison's runs, and their mean and spread over seeds."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from rvsim.arrays import Floats

Row = dict[str, Any]
SPREAD_FIGURES = (
    *("loss_mwh", "cost", "violation_hours", "voltage_violation_hours", "overload_hours"),
    *("failed_hours", "unserved_mwh", "actions", "worst_voltage_pu"),
    *("unsaveable_hours", "unsaveable_failed_hours"),
)
STATISTICS = ("mean", "std", "min", "max")
SPREAD_COLUMNS = (
    *("run", "method", "per_day", "seeds", "rank"),
    *(f"{figure}_{statistic}" for figure in SPREAD_FIGURES for statistic in STATISTICS),
)


def exists(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def rank_key(row: Row) -> tuple[float, ...]:
    """Return what a run is ranked by. A saving that breaks limits or drops load wins nothing.

    Hours that no setting saves are no method's fault: they count only just before the score.
    The last place holds the cost, or the loss if the scenario has no prices.
    """
    score = row["cost"] if exists(row.get("cost")) else row["loss_mwh"]
    voltage_hours = row.get("voltage_violation_hours")
    unsaveable, doomed = (row.get(f"unsaveable_{key}") or 0 for key in ("hours", "failed_hours"))
    return (
        row["failed_hours"] - doomed,
        round(row["unserved_mwh"], 3),
        (row["violation_hours"] if voltage_hours is None else voltage_hours) - unsaveable,
        row["violation_hours"] - unsaveable,
        doomed,
        round(score, 3) if exists(score) else math.inf,
    )


def with_ranks(rows: Sequence[Row]) -> list[Row]:
    """Return the rows, in their order, with a `rank` from 1. Runs that tie share a rank."""
    keys = [rank_key(row) for row in rows]
    return [
        row | {"rank": 1 + sum(other < key for other in keys)}
        for row, key in zip(rows, keys, strict=True)
    ]


def unsaveable_counts(
    summaries: Sequence[Row], figures: Sequence[dict[str, Floats]]
) -> list[dict[str, int]]:
    """Return each run's count of the hours that no setting saves, and of those that it failed in.

    Runs of one seed have the same true grid, and so the same such hours: those that any run's
    search found, unless another run kept the voltage limits in them.
    """
    failed = [np.isnan(hourly["loss_mw"]) for hourly in figures]
    found, kept = defaultdict[int, set[int]](set), defaultdict[int, set[int]](set)
    for summary, hourly, none in zip(summaries, figures, failed, strict=True):
        found[summary["seed"]] |= {hour["step"] for hour in summary.get("unsaveable", ())}
        kept[summary["seed"]] |= {*np.flatnonzero(~none & (hourly["voltage_excess_pu"] == 0))}
    steps = [sorted(found[summary["seed"]] - kept[summary["seed"]]) for summary in summaries]
    return [
        {"unsaveable_hours": len(own), "unsaveable_failed_hours": int(none[own].sum())}
        for own, none in zip(steps, failed, strict=True)
    ]


def group_name(method: str, per_day: int | None) -> str:
    return method if per_day is None else f"{method}-{per_day}"


def spread(rows: Sequence[Row]) -> list[Row]:
    """Return a row for each method and budget, with each figure's statistics over the seeds."""
    groups: dict[tuple[str, int | None], list[Row]] = {}
    for row in rows:
        groups.setdefault((row["method"], row["per_day"]), []).append(row)
    found = []
    for (method, per_day), members in groups.items():
        group: Row = {"run": group_name(method, per_day), "method": method, "per_day": per_day}
        for figure in SPREAD_FIGURES:
            values = np.array([row[figure] for row in members], float)
            statistics = (values.mean(), values.std(ddof=1), values.min(), values.max())
            named = zip(STATISTICS, statistics, strict=True)
            group |= {f"{figure}_{name}": float(value) for name, value in named}
        found.append(means(group | {"seeds": len(members)}))
    return [{column: row[column] for column in SPREAD_COLUMNS} for row in with_ranks(found)]


def means(group: Row) -> Row:
    """Return several seeds' row as if it were one run's: `loss_mwh` is their mean, and so on."""
    return group | {figure: group.get(f"{figure}_mean") for figure in SPREAD_FIGURES}
