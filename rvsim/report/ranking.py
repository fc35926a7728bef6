"""A comparison as text, for its page and for the terminal: its tables and its bound."""

import math
from collections.abc import Sequence
from typing import Any

from rvsim.methods.registry import NO_CONTROL
from rvsim.report.markup import counted
from rvsim.report.verdict import name_of
from rvsim.results.money import unit
from rvsim.results.ranking import CONFIDENCE, Row, exists, means, ranked

_MOST_SENTENCES = 4
# The key, title and format of each column, and whether it is shown even if every run has 0.
_COLUMNS = (
    ("run", "run", "", True),
    ("rank", "rank", "d", False),
    ("cost", "cost", ",.2f", False),
    ("cost_per_year", "cost a year", ",.0f", False),
    ("loss_mwh", "loss MWh", ",.3f", True),
    ("gap_percent", "gap %", ".3f", True),
    ("saving_share_percent", "least % of all saving", ".2f", False),
    ("vm_min", "low pu", ".3f", False),
    ("vm_max", "high pu", ".3f", False),
    ("violation_hours", "violation h", "d", True),
    ("voltage_violation_hours", "voltage h", "d", False),
    ("unsaveable_hours", "unsaveable h", "d", False),
    ("worst_voltage_pu", "worst pu", ".4f", False),
    ("voltage_pu_hours", "outside, pu·h", ".3f", False),
    ("slack_beyond_range_hours", "slack h", "d", False),
    ("overload_hours", "overload h", "d", False),
    ("worst_overload_percent", "worst % over", ".1f", False),
    ("infeed_violation_hours", "infeed h", "d", False),
    ("insecure_hours", "insecure h", "d", False),
    ("insecure_outage_hours", "insecure outages × h", "d", False),
    ("actions", "moves", "d", True),
    ("set_point_orders", "orders", "d", False),
    ("saved_mwh_per_move", "MWh saved by a move more", ",.3f", False),
    ("curtailed_mwh", "curtailed MWh", ",.3f", False),
    ("failed_hours", "failed h", "d", False),
    ("optimiser_failures", "failed plans", "d", False),
    ("refusals", "refused", "d", False),
    ("unserved_mwh", "unserved MWh", ",.3f", False),
    ("load_margin", "least margin", ".4f", False),
    ("seconds", "seconds", ".1f", False),
)


def _cell(value: Any, form: str) -> str:
    return "-" if value is None or value != value else format(value, form)


def _shown(rows: Sequence[Row], result: Row) -> list[tuple[str, str, str]]:
    """Return the columns that have something to say about these rows."""

    def differs(key: str, other: str) -> bool:
        return any(row.get(key) != row[other] for row in rows)

    return [
        (key, title + unit(result) * key.startswith("cost"), form)
        for key, title, form, always in _COLUMNS
        if (
            key in rows[0] if always else any(row.get(key) and row[key] == row[key] for row in rows)
        )
        and (key != "voltage_violation_hours" or differs(key, "violation_hours"))
    ]


def comparison_cells(result: Row) -> tuple[list[str], list[list[str]]]:
    """Return the titles and rows of the table of runs."""
    shown = _shown(result["runs"], result)
    cells = [[_cell(row[key], form) for key, _, form in shown] for row in result["runs"]]
    return [title for _, title, _ in shown], cells


def spread_cells(result: Row) -> tuple[list[str], list[list[str]]]:
    """Return the titles and rows of the table of means and standard deviations over the seeds."""
    groups = [means(group) for group in result["spread"]]
    shown = _shown(groups, result)

    def cell(group: Row, key: str, form: str) -> str:
        if f"{key}_std" not in group:
            return _cell(group[key], form)
        form = form.replace("d", ".1f")
        return f"{_cell(group[key], form)} ± {_cell(group[f'{key}_std'], form)}"

    cells = [[cell(group, key, form) for key, _, form in shown] for group in groups]
    return [title for _, title, _ in shown], cells


def pair_cells(result: Row) -> tuple[list[str], list[list[str]]]:
    """Return the titles and rows of the table of the best group's paired differences."""
    found = [pair for pair in result["pairs"] if pair["run"] == result["pairs"][0]["run"]]
    cells = [
        [f"{p['run']} less {p['against']}", p["figure"]]
        + [f"{p[key]:+,.3f}" for key in ("mean", "low", "high")]
        for p in found
    ]
    return ["paired by seed", "figure", "mean", f"{100 * CONFIDENCE:g} % from", "to"], cells


def bound_sentence(result: Row) -> str:
    """Return what the proven bound says of each run; with several seeds, of its worst one."""
    if "bound_hours" not in result:
        return ""
    if not (hours := result["bound_hours"]):
        return "There is no bound: each hour has no solution, or provably cannot meet the limits."
    priced = exists(result["bound_cost"])
    least = f"costs less than {result['bound_cost'] or 0:,.2f}{unit(result)}"
    least = least if priced else f"loses less than {result['bound_mwh']:,.3f} MWh"
    least += f" in the {counted(hours, 'hour')} that have a bound" * (hours < result["steps"])
    sentences = [f"It is proven that no schedule that keeps the limits {least}."]
    if exists(result["runs"][0].get("insecure_hours")):
        sentences.append(
            "The bound leaves security out, so a secure schedule may not come near it."
        )
    groups: dict[str, list[Row]] = {}
    for row in ranked(result["runs"]):
        if row["method"] != NO_CONTROL:
            groups.setdefault(name_of(row | {"run": row["method"]}), []).append(row)
    for name, rows in list(groups.items())[:_MOST_SENTENCES]:
        shares = [row["saving_share_percent"] for row in rows]
        if not all(map(exists, shares)):
            sentences.append(f"{name} has no proven saving against fixed.")
            continue
        took = f"took at least {math.floor(10 * min(shares)) / 10:g} % of all that could be saved"
        broke = max(row["violation_hours"] for row in rows)
        but = f", but had {counted(broke, 'violation hour')}" * bool(broke)
        sentences.append(f"{name} {took} against fixed{but}.")
    return " ".join(sentences)
