"""A comparison's page: who won and by how much, and what one more move a day is worth."""

import math
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from rvsim.arrays import Floats
from rvsim.report.charts import chart, hour_axis, series, side_by_side
from rvsim.report.markup import Html, counted, joined, note, section, table, tag
from rvsim.report.page import REPORT, Page
from rvsim.runs.store import STORE, Store

Row = dict[str, Any]
_SAME_MWH = 5e-4  # what the table cannot show
_MOST_POINTS = 300_000


def comparison_page(folder: Path, result: Row) -> Page:
    runs, steps = result["runs"], result["steps"]
    ranked = sorted(runs, key=_rank)
    present = [row["run"] for row in ranked if (folder / row["run"] / STORE).is_file()]
    body = [
        _table(result, present),
        section("What one more move a day is worth", _sweep(runs)),
        section("Hour by hour", _hourly(folder, present, steps)),
    ]
    answer = " ".join(filter(None, [_verdict(ranked, result), _budget_sentence(runs, ranked[0])]))
    facts = [f"{counted(steps, 'hour')}, with the same load, forecasts and events for each run"]
    return Page(f"{result['scenario']}: {counted(len(runs), 'run')} compared", facts, answer, body)


def _rank(row: Row) -> tuple[float, ...]:
    """Loss that is saved by breaking limits or dropping load wins nothing."""
    loss_mwh = math.inf if row["loss_mwh"] is None else round(row["loss_mwh"], 3)
    safety = (row["failed_hours"], round(row["unserved_mwh"], 3), row["violation_hours"])
    return (*safety, loss_mwh, row["actions"])


def _name(row: Row) -> str:
    if row["per_day"] is None:
        return row["run"]
    return f"{row['method']} at {counted(row['per_day'], 'move')} a day"


def _verdict(ranked: Sequence[Row], result: Row) -> str:
    best, common = ranked[0], result["common_hours"]
    if not common:
        return "No hour was solved by every run, so their losses cannot be compared."
    got = f"{best['loss_mwh']:,.3f} MWh lost"
    got += f" in the {counted(common, 'hour')} that every run solved" * (common < result["steps"])
    got += f" and {counted(best['violation_hours'], 'violation hour')}"
    if len(ranked) == 1:
        return f"{_name(best)} ran alone, with {got}."
    rival = next((row for row in ranked if row["method"] != best["method"]), ranked[-1])
    saved_mwh = rival["loss_mwh"] - best["loss_mwh"]
    if _rank(rival)[:4] == _rank(best)[:4]:
        return f"{_name(best)} and {_name(rival)} tie, with {got}."
    margin = "the same loss as"
    if abs(saved_mwh) >= _SAME_MWH:
        share = f" ({abs(saved_mwh / rival['loss_mwh']):.2%})" if rival["loss_mwh"] else ""
        side = "less" if saved_mwh > 0 else "more"
        margin = f"{abs(saved_mwh):,.3f} MWh{share.replace('%', ' %')} {side} than"
    return f"{_name(best)} wins, with {got}: {margin} {_name(rival)}{_rival_fault(rival, best)}."


def _rival_fault(rival: Row, best: Row) -> str:
    if rival["failed_hours"] > best["failed_hours"]:
        return f", which had no solution in {counted(rival['failed_hours'], 'hour')}"
    if _rank(rival)[:2] > _rank(best)[:2]:
        return f", which left {rival['unserved_mwh']:,.3f} MWh unserved"
    if rival["violation_hours"] > best["violation_hours"]:
        return f", which had {counted(rival['violation_hours'], 'violation hour')}"
    return ""


def _budget_pairs(runs: Sequence[Row], method: str) -> list[tuple[Row, Row]]:
    """Each of a method's budgets, after the next smaller one."""
    own = [row for row in runs if row["method"] == method]
    return [pair for pair in pairwise(own) if pair[1]["saved_mwh_per_move"] is not None]


def _budget_sentence(runs: Sequence[Row], best: Row) -> str:
    pairs = _budget_pairs(runs, best["method"])
    described = [
        f"{round(more['saved_mwh_per_move'], 3) + 0.0:,.3f} MWh "
        f"from {less['per_day']} to {more['per_day']}"
        for less, more in pairs[:1] + pairs[1:][-1:]
    ]
    opening = f"Over the run, each extra move a day saves {best['method']}"
    return f"{opening} {', and '.join(described)}." if described else ""


def _table(result: Row, present: Sequence[str]) -> Html:
    columns, cells = comparison_cells(result)
    rows = [
        [tag("a", name, href=f"./{quote(name)}/{REPORT}") if name in present else name, *rest]
        for name, *rest in cells
    ]
    notes = ["Failed hours decide the winner, then unserved load, then violation hours, then loss."]
    if result["relaxed_mwh"]:
        notes.append(
            f"The gap is to the relaxed loss, {result['relaxed_mwh']:,.3f} MWh: the true load,"
            " with continuous devices, no budget and no margin."
        )
    if result["common_hours"] < result["steps"]:
        common = counted(result["common_hours"], "hour")
        notes.append(f"Losses and margins are of the {common} that every run solved.")
    if missing := [name for name, *_ in cells if name not in present]:
        notes.append(f"These runs’ folders are missing: {', '.join(missing)}.")
    return joined(table("", columns, rows, rest="compare.csv", figures=True), note(" ".join(notes)))


def _sweep(runs: Sequence[Row]) -> Html:
    losses, savings = [], []
    for method in dict.fromkeys(row["method"] for row in runs):
        if pairs := _budget_pairs(runs, method):
            rows = [pairs[0][0], *(more for _, more in pairs)]
            budgets = [row["per_day"] for row in rows]
            losses.append(series(method, [row["loss_mwh"] for row in rows], x=budgets))
            spans = [f"{less['per_day']} to {more['per_day']}" for less, more in pairs]
            savings.append(
                series(method, [r["saved_mwh_per_move"] for r in rows[1:]], "bar", spans)
            )
    return side_by_side(
        chart("Loss by budget", "MWh", losses, "moves a day"),
        chart("Saved by each extra move a day", "MWh over the run", savings, "moves a day"),
    )


def _hourly(folder: Path, ranked: Sequence[str], steps: int) -> Html:
    losses_mw, times = dict[str, Floats](), list[str]()
    for name in ranked[: max(2, _MOST_POINTS // (2 * steps))]:
        with Store.read(folder / name) as store:
            times = times or [
                store.study.profile.time(store.spec.first_hour + k) for k in range(steps)
            ]
            losses_mw[name] = np.full(steps, np.nan)
            for hour in store.hours():
                losses_mw[name][hour.step] = hour.loss_mw
    if not losses_mw:
        return Html()
    lines = [series(name, loss_mw) for name, loss_mw in losses_mw.items()]
    above = [series(name, loss_mw - losses_mw[ranked[0]]) for name, loss_mw in losses_mw.items()]
    gaps = "an hour with no solution is a gap" * bool(np.isnan(list(losses_mw.values())).any())
    charts = side_by_side(
        chart("Loss", "MW", lines, remark=gaps),
        chart(f"Loss above that of {ranked[0]}", "MW", above if len(above) > 1 else []),
    )
    cut = f"Only the best {len(lines)} runs fit on this page." * (len(lines) < len(ranked))
    return joined(hour_axis(times), charts, note(cut)) if charts else charts


def comparison_cells(result: Row) -> tuple[list[str], list[list[str]]]:
    """Return a comparison's column titles and rows as text, without the empty columns."""
    always = [("run", "run", ""), ("loss_mwh", "loss MWh", ",.3f"), ("gap_percent", "gap %", ".3f")]
    always += [("violation_hours", "violation h", "d"), ("actions", "moves", "d")]
    optional = [
        ("saved_mwh_per_move", "MWh saved by a move more", ",.3f"),
        ("failed_hours", "failed h", "d"),
        ("optimiser_failures", "failed plans", "d"),
        ("refusals", "refused", "d"),
        ("unserved_mwh", "unserved MWh", ",.3f"),
        ("load_margin", "least margin", ".4f"),
        ("seconds", "seconds", ".1f"),
    ]
    shown = always + [
        column for column in optional if any(row[column[0]] for row in result["runs"])
    ]

    def cell(value: Any, form: str) -> str:
        return "-" if value is None or value != value else format(value, form)

    cells = [[cell(row[key], form) for key, _, form in shown] for row in result["runs"]]
    return [title for _, title, _ in shown], cells
