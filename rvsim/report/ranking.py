"""A comparison as text, for its page and for the terminal: the verdict and the tables."""

import math
from collections.abc import Sequence
from typing import Any

from rvsim.methods.registry import NO_CONTROL
from rvsim.report.markup import counted
from rvsim.results.ranking import Row, exists, means, rank_key

_SAME = 5e-4  # what the table cannot show
_MOST_SENTENCES = 4
# The key, title and format of each column, and whether it is shown even if every run has 0.
_COLUMNS = (
    ("run", "run", "", True),
    ("rank", "rank", "d", False),
    ("cost", "cost", ",.2f", False),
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
    ("actions", "moves", "d", True),
    ("saved_mwh_per_move", "MWh saved by a move more", ",.3f", False),
    ("curtailed_mwh", "curtailed MWh", ",.3f", False),
    ("failed_hours", "failed h", "d", False),
    ("optimiser_failures", "failed plans", "d", False),
    ("refusals", "refused", "d", False),
    ("unserved_mwh", "unserved MWh", ",.3f", False),
    ("load_margin", "least margin", ".4f", False),
    ("seconds", "seconds", ".1f", False),
)


def ranked(rows: Sequence[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: (*rank_key(row), row["actions"]))


def _cell(value: Any, form: str) -> str:
    return "-" if value is None or value != value else format(value, form)


def _shown(rows: Sequence[Row]) -> list[tuple[str, str, str]]:
    """Return the columns that have something to say about these rows."""

    def differs(key: str, other: str) -> bool:
        return any(row.get(key) != row[other] for row in rows)

    return [
        (key, title, form)
        for key, title, form, always in _COLUMNS
        if (
            key in rows[0] if always else any(row.get(key) and row[key] == row[key] for row in rows)
        )
        and (key != "voltage_violation_hours" or differs(key, "violation_hours"))
    ]


def comparison_cells(result: Row) -> tuple[list[str], list[list[str]]]:
    """Return the titles and rows of the table of runs."""
    shown = _shown(result["runs"])
    cells = [[_cell(row[key], form) for key, _, form in shown] for row in result["runs"]]
    return [title for _, title, _ in shown], cells


def spread_cells(result: Row) -> tuple[list[str], list[list[str]]]:
    """Return the titles and rows of the table of means and standard deviations over the seeds."""
    groups = [means(group) for group in result["spread"]]
    shown = _shown(groups)

    def cell(group: Row, key: str, form: str) -> str:
        if f"{key}_std" not in group:
            return _cell(group[key], form)
        form = form.replace("d", ".1f")
        return f"{_cell(group[key], form)} ± {_cell(group[f'{key}_std'], form)}"

    cells = [[cell(group, key, form) for key, _, form in shown] for group in groups]
    return [title for _, title, _ in shown], cells


def _name(row: Row) -> str:
    if row["per_day"] is None:
        return row["run"]
    return f"{row['method']} at {counted(row['per_day'], 'move')} a day"


def verdict(result: Row) -> str:
    """Return who won, set against the best run of another method. Seeds count by their mean."""
    rows = ranked([means(group) for group in result.get("spread", ())] or result["runs"])
    best, common = rows[0], result["common_hours"]
    if not common:
        return "No hour was solved by every run, so their losses cannot be compared."
    priced = exists(best.get("cost"))
    got = f"a cost of {best['cost']:,.2f}, " if priced else ""
    got += f"{best['loss_mwh']:,.3f} MWh lost"
    got += f" in the {counted(common, 'hour')} that every run solved" * (common < result["steps"])
    got += f" and {counted(best['violation_hours'], 'violation hour')}"
    if unsaveable := best.get("unsaveable_hours"):
        got += f" (no setting saves {counted(unsaveable, 'hour')})"
    got += f", as means of {best['seeds']} seeds" if "seeds" in best else ""
    if len(rows) == 1:
        return f"{_name(best)} ran alone, with {got}."
    rival = next((row for row in rows if row["method"] != best["method"]), rows[-1])
    if rank_key(rival) == rank_key(best):
        return f"{_name(best)} and {_name(rival)} tie, with {got}."
    key = "cost" if priced else "loss_mwh"
    saved, margin = rival[key] - best[key], f"the same {'cost' if priced else 'loss'} as"
    if abs(saved) >= _SAME:
        size = f"it costs {abs(saved):,.2f}" if priced else f"{abs(saved):,.3f} MWh"
        share = f" ({100 * abs(saved / rival[key]):.2f} %)" if rival[key] else ""
        margin = f"{size}{share} {'less' if saved > 0 else 'more'} than"
    return f"{_name(best)} wins, with {got}: {margin} {_name(rival)}{_rival_fault(rival, best)}."


def bound_sentence(result: Row) -> str:
    """Return what the proven bound says of each run; with several seeds, of its worst one."""
    if "bound_hours" not in result:
        return ""
    if not (hours := result["bound_hours"]):
        return "There is no bound: each hour has no solution, or provably cannot meet the limits."
    priced = exists(result["bound_cost"])
    least = f"costs less than {result['bound_cost'] or 0:,.2f}"
    least = least if priced else f"loses less than {result['bound_mwh']:,.3f} MWh"
    least += f" in the {counted(hours, 'hour')} that have a bound" * (hours < result["steps"])
    sentences = [f"It is proven that no schedule that keeps the limits {least}."]
    groups: dict[str, list[Row]] = {}
    for row in ranked(result["runs"]):
        if row["method"] != NO_CONTROL:
            groups.setdefault(_name(row | {"run": row["method"]}), []).append(row)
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


def _rival_fault(rival: Row, best: Row) -> str:
    failed = f", which had no solution in {counted(rival['failed_hours'], 'hour')}"
    if rank_key(rival)[0] > rank_key(best)[0]:
        return failed
    if rank_key(rival)[:2] > rank_key(best)[:2]:
        return f", which left {rival['unserved_mwh']:,.3f} MWh unserved"
    if rival["violation_hours"] > best["violation_hours"]:
        return f", which had {counted(rival['violation_hours'], 'violation hour')}"
    if rank_key(rival)[2] > rank_key(best)[2]:
        hours = rank_key(rival)[2] + (rival.get("unsaveable_hours") or 0)
        return f", which broke a voltage limit in {counted(hours, 'hour')}"
    return failed * (rival["failed_hours"] > best["failed_hours"])
