"""A comparison's page: who won and by how much, and what one more move a day is worth."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from urllib.parse import quote

import numpy as np

from rvsim.arrays import Floats
from rvsim.methods.registry import traits
from rvsim.report.charts import chart, hour_axis, series, side_by_side
from rvsim.report.markup import Html, counted, joined, note, section, table, tag
from rvsim.report.page import REPORT, Page, provenance, subject
from rvsim.report.ranking import bound_sentence, comparison_cells, pair_cells, spread_cells
from rvsim.report.reproduction import reproduction_sentence
from rvsim.report.savings import savings_sentence, savings_table, split_sentence
from rvsim.report.verdict import verdict
from rvsim.results.money import unit
from rvsim.results.ranking import BREACHES, Row, exists, means, ranked
from rvsim.results.reproduction import reproduction
from rvsim.results.savings import Baselines, savings
from rvsim.runs.compare import hourly_figures, run_folder
from rvsim.runs.run import is_finished
from rvsim.store.store import STORE, Store

_MOST_POINTS = 300_000
_HOURLY_CHARTS = 6


def comparison_page(
    folder: Path, result: Row, baselines: Callable[[Row, Store], Baselines]
) -> Page:
    """Return the page. `baselines` gives those that a run's savings are measured against."""
    runs, steps = result["runs"], result["steps"]
    present = {row["run"] for row in runs if (run_folder(folder, row) / STORE).is_file()}
    first_seed = [row for row in runs if row.get("seed") == runs[0].get("seed")]
    shown = [row for row in ranked(first_seed) if row["run"] in present]
    totals = [means(group) for group in result.get("spread", ())] or runs
    judged, saved, saved_table = verdict(result), "", Html()
    best = ranked(totals)[0]
    winners = [r for r in shown if (r["method"], r["per_day"]) == (best["method"], best["per_day"])]
    if winners and judged.saves:
        saved, saved_table = _savings(folder, winners[0], result, baselines)
    body = [
        *_tables(result, present),
        section("Where the saving came from", saved_table),
        section("What one more move a day is worth", _sweep(totals, result)),
        section("Hour by hour", _hourly(folder, shown, steps)),
    ]
    budgets = _budget_sentence(totals, best)
    answer = " ".join(filter(None, [judged.text, saved, bound_sentence(result), budgets]))
    facts = [f"grid {result['grid']}"] if "grid" in result else []
    facts.append(f"{counted(steps, 'hour')}, with the same load, forecasts and events for each run")
    facts[-1] += " of a seed" * ("spread" in result)
    facts += provenance(result)
    name = subject(result["scenario"], result.get("grid", "scenario"))
    return Page(f"{name}: {counted(len(runs), 'run')} compared", facts, answer, body)


def best_split(folder: Path, result: Row, baselines: Callable[[Row, Store], Baselines]) -> str:
    """Return `split_sentence` for the best run that has a controller."""
    for row in ranked(result["runs"]):
        if not traits(row["method"]).baseline:
            with Store.read(run_folder(folder, row)) as store:
                saved = savings(store, baselines(row, store))
            split = split_sentence(saved, exists(row.get("cost")), result)
            return split and f"{row['run']}: {split[0].lower()}{split[1:]}"
    return ""


def _savings(
    folder: Path, row: Row, result: Row, baselines: Callable[[Row, Store], Baselines]
) -> tuple[str, Html]:
    """Return a run's savings as a sentence and as a table."""
    with Store.read(run_folder(folder, row)) as store:
        finished, priced = is_finished(store), exists(row.get("cost"))
        saved = savings(store, baselines(row, store)) if finished else []
        trust = reproduction_sentence(reproduction(store.study, store.spec))
    sentences = filter(None, (savings_sentence(row["run"], saved, priced, result), trust))
    return " ".join(sentences), savings_table(saved, priced, result)


def _budget_pairs(runs: Sequence[Row], method: str) -> list[tuple[Row, Row, float]]:
    """Return each of a method's budgets after the next smaller one, with the MWh a move saves."""
    own = [row for row in runs if row["method"] == method and exists(row["loss_mwh"])]
    return [
        (less, more, (less["loss_mwh"] - more["loss_mwh"]) / (more["per_day"] - less["per_day"]))
        for less, more in pairwise(own)
    ]


def _budget_sentence(runs: Sequence[Row], best: Row) -> str:
    pairs = _budget_pairs(runs, best["method"])
    described = [
        f"{round(saved_mwh, 3) + 0.0:,.3f} MWh from {less['per_day']} to {more['per_day']}"
        for less, more, saved_mwh in pairs[:1] + pairs[1:][-1:]
    ]
    opening = f"Over the run, each extra move a day saves {best['method']}"
    return f"{opening} {', and '.join(described)}." if described else ""


def _tables(result: Row, present: set[str]) -> list[Html]:
    columns, cells = comparison_cells(result)
    links = {r["run"]: f"./{quote(r.get('folder') or r['run'])}/{REPORT}" for r in result["runs"]}
    rows = [
        [tag("a", name, href=links[name]) if name in present else name, *rest]
        for name, *rest in cells
    ]
    score = "cost" if exists(result["runs"][0].get("cost")) else "loss"
    order = [key.replace("_mwh", " load").replace("_", " ") for key in BREACHES]
    notes = [f"Runs rank by {', then '.join([*order, score])}."]
    if result["relaxed_mwh"]:
        notes.append(
            f"The gap is to the relaxed loss, {result['relaxed_mwh']:,.3f} MWh: the true load,"
            " with continuous devices, no budget and no margin."
        )
    if any(row.get("worst_voltage_pu") for row in result["runs"]):
        notes.append("“Outside, pu·h” adds up each hour’s largest distance beyond a voltage limit.")
    if result["common_hours"] < result["steps"]:
        common = counted(result["common_hours"], "hour")
        notes.append(f"Losses, costs and margins are of the {common} that every run solved.")
    notes += [f"{text[0].upper()}{text[1:]}." for text in result.get("bound_notes", ())]
    if missing := [name for name, *_ in cells if name not in present]:
        notes.append(f"These runs’ folders are missing: {', '.join(missing)}.")
    tables = [table("Each run" * ("spread" in result), columns, rows, 0, "compare.csv", True)]
    if "spread" in result:
        title = f"Mean ± standard deviation over {result['spread'][0]['seeds']} seeds"
        tables.insert(0, table(title, *spread_cells(result), rest="seeds.csv", figures=True))
        if result.get("pairs"):
            tables.insert(1, table("", *pair_cells(result), rest="pairs.csv", figures=True))
        notes.append("The savings and hourly charts below are those of the first seed.")
    return [*tables, note(" ".join(notes))]


def _sweep(runs: Sequence[Row], result: Row) -> Html:
    losses, costs, saved = [], [], []
    for method in dict.fromkeys(row["method"] for row in runs):
        if pairs := _budget_pairs(runs, method):
            rows = [pairs[0][0], *(more for _, more, _ in pairs)]
            budgets = [row["per_day"] for row in rows]
            losses.append(series(method, [row["loss_mwh"] for row in rows], x=budgets))
            costs.append(series(method, [row.get("cost") for row in rows], x=budgets))
            spans = [f"{less['per_day']} to {more['per_day']}" for less, more, _ in pairs]
            saved.append(series(method, [saved_mwh for *_, saved_mwh in pairs], "bar", spans))
    return side_by_side(
        chart("Loss by budget", "MWh", losses, "moves a day"),
        chart("Saved by each extra move a day", "MWh over the run", saved, "moves a day"),
        chart("Cost by budget", unit(result).strip() or "money", costs, "moves a day"),
    )


def _hourly(folder: Path, rows: Sequence[Row], steps: int) -> Html:
    places = {row["run"]: run_folder(folder, row) for row in rows}
    names = list(places)
    figures, times = dict[str, dict[str, Floats]](), list[str]()
    for name in names[: max(2, _MOST_POINTS // (_HOURLY_CHARTS * steps))]:
        with Store.read(places[name]) as store:
            first = store.spec.first_hour
            times = times or [store.study.profile.time(first + k) for k in range(steps)]
            figures[name] = hourly_figures(store)
    if not figures:
        return Html()

    def drawn(title: str, unit: str, key: str, remark: str = "", optional: bool = False) -> Html:
        if optional and not any((hourly[key] > 0).any() for hourly in figures.values()):
            return Html()
        lines = [series(name, hourly[key]) for name, hourly in figures.items()]
        return chart(title, unit, lines, remark=remark)

    losses_mw = {name: hourly["loss_mw"] for name, hourly in figures.items()}
    above = [series(name, loss_mw - losses_mw[names[0]]) for name, loss_mw in losses_mw.items()]
    gaps = "an hour with no solution is a gap" * bool(np.isnan(list(losses_mw.values())).any())
    charts = side_by_side(
        drawn("Loss", "MW", "loss_mw", gaps),
        chart(f"Loss above that of {names[0]}", "MW", above if len(above) > 1 else []),
        drawn("Highest voltage", "pu", "vm_max"),
        drawn("Lowest voltage", "pu", "vm_min"),
        drawn("Largest voltage violation", "pu beyond a limit", "voltage_excess_pu", optional=True),
        drawn("Largest overload", "% over a rating", "overload_percent", optional=True),
    )
    cut = f"Only the best {len(figures)} runs fit on this page." * (len(figures) < len(names))
    return joined(hour_axis(times), charts, note(cut)) if charts else charts
