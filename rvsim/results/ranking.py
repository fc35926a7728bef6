"""Ranking a comparison's runs; over seeds, their means, spreads and paired differences."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.limits import LIMITS, VOLTAGE

Row = dict[str, Any]
# The figures that rank a run before its cost does, the most serious first. A new one needs only a
# place here, a key in the summary, and its words in `report/verdict.py`.
BREACHES = (
    "failed_hours",
    "unserved_mwh",
    *(limit.hours_key for limit in LIMITS if limit.hours_key),
    "violation_hours",
    "unsaveable_failed_hours",
    "insecure_hours",
)
# Hours that no setting saves are no method's fault, so these figures rank without them.
_EXCUSED = {
    "failed_hours": "unsaveable_failed_hours",
    VOLTAGE.hours_key: "unsaveable_hours",
    "violation_hours": "unsaveable_hours",
}
SPREAD_FIGURES: tuple[str, ...] = (
    *("loss_mwh", "cost", "violation_hours", "voltage_violation_hours", "overload_hours"),
    *("failed_hours", "unserved_mwh", "actions", "worst_voltage_pu", "unsaveable_hours"),
)
SPREAD_FIGURES += tuple(figure for figure in BREACHES if figure not in SPREAD_FIGURES)
SPREAD_FIGURES += ("set_point_orders", "insecure_outage_hours")
STATISTICS = ("mean", "std", "min", "max")
SPREAD_COLUMNS = (
    *("run", "method", "per_day", "seeds", "rank"),
    *(f"{figure}_{statistic}" for figure in SPREAD_FIGURES for statistic in STATISTICS),
)
PAIR_COLUMNS = ("run", "against", "figure", "seeds", "mean", "low", "high")
CONFIDENCE = 0.95
SAME = 5e-4  # what the table cannot show


def exists(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def score_of(row: Row) -> str:
    """Return the figure that ranks runs that keep the limits alike."""
    return "cost" if exists(row.get("cost")) else "loss_mwh"


def _counted(row: Row, figure: str) -> float | None:
    """Return a figure as it ranks. A limit that the scenario lacks is never broken."""
    if figure not in BREACHES:
        return row.get(figure)
    whole, excused = (
        row[k] if exists(row.get(k)) else 0 for k in (figure, _EXCUSED.get(figure, ""))
    )
    return whole - excused


def breaches(row: Row) -> tuple[float, ...]:
    return tuple(round(_counted(row, figure) or 0, 3) for figure in BREACHES)


def rank_key(row: Row) -> tuple[float, ...]:
    """Return what a run is ranked by. A saving that breaks limits or drops load wins nothing."""
    score = row[score_of(row)]
    return (*breaches(row), round(score, 3) if exists(score) else math.inf)


def ranked(rows: Sequence[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: (*rank_key(row), row["actions"]))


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


def _members(rows: Sequence[Row], group: Row) -> list[Row]:
    """Return the runs of one method and budget, by seed."""
    own = [r for r in rows if (r["method"], r["per_day"]) == (group["method"], group["per_day"])]
    return sorted(own, key=lambda row: row["seed"])


def spread(rows: Sequence[Row]) -> list[Row]:
    """Return each figure's statistics, for each method and budget that has played every seed."""
    seeds, found = len({row["seed"] for row in rows}), []
    for method, per_day in dict.fromkeys((row["method"], row["per_day"]) for row in rows):
        group: Row = {"run": group_name(method, per_day), "method": method, "per_day": per_day}
        if len(members := _members(rows, group)) < seeds:
            continue
        for figure in SPREAD_FIGURES:
            values = np.array([row.get(figure) for row in members], float)
            statistics = (values.mean(), values.std(ddof=1), values.min(), values.max())
            named = zip(STATISTICS, statistics, strict=True)
            group |= {f"{figure}_{name}": float(value) for name, value in named}
        found.append(means(group | {"seeds": seeds}))
    return [{column: row[column] for column in SPREAD_COLUMNS} for row in with_ranks(found)]


def means(group: Row) -> Row:
    """Return several seeds' row as if it were one run's: `loss_mwh` is their mean, and so on."""
    return group | {figure: group.get(f"{figure}_mean") for figure in SPREAD_FIGURES}


def paired(rows: Sequence[Row], one: Row, other: Row) -> list[Row]:
    """Return one group's figures less another's, seed by seed, with Student's t intervals.

    They come in the order in which they rank. Breaches that never differ are left out.
    """
    from scipy.special import stdtrit

    found, both = [], (_members(rows, one), _members(rows, other))
    for figure in dict.fromkeys((*BREACHES, score_of(one), "loss_mwh")):
        ours, theirs = (np.array([_counted(row, figure) for row in runs], float) for runs in both)
        gaps, seeds = ours - theirs, len(ours)
        if np.isfinite(gaps).all() and (gaps.any() or figure not in BREACHES):
            mean, error = float(gaps.mean()), gaps.std(ddof=1) / math.sqrt(seeds)
            half = float(stdtrit(seeds - 1, (1 + CONFIDENCE) / 2) * error)
            values = (one["run"], other["run"], figure, seeds, mean, mean - half, mean + half)
            found.append(dict(zip(PAIR_COLUMNS, values, strict=True)))
    return found


def pairs(rows: Sequence[Row], groups: Sequence[Row]) -> list[Row]:
    """Return the rows of `pairs.csv`: each group of `spread` against each that ranks below it."""
    ordered = ranked([means(group) for group in groups])
    return [row for both in combinations(ordered, 2) for row in paired(rows, *both)]


def lead(rows: Sequence[Row], one: Row, other: Row) -> Row | None:
    """Return the paired difference that sets `one` above `other`, or None if chance could."""
    for pair in paired(rows, one, other):
        if pair["figure"] not in (*BREACHES, score_of(one)) or pair["low"] >= SAME:
            return None
        if pair["high"] <= -SAME:
            return pair
    return None
