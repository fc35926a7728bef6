"""The savings against the baselines, in words and as a table."""

from collections.abc import Sequence

import numpy as np

from rvsim.arrays import Floats
from rvsim.methods.registry import RETUNED, traits
from rvsim.report.markup import Html, counted, joined, note, table
from rvsim.results import money as currency
from rvsim.results.ranking import Row
from rvsim.results.savings import SOURCES, UNATTRIBUTED, Saving


def amount(value: float, unit: int) -> str:
    """Format MWh (unit 0) or money (unit 1), with fewer decimals for a large amount."""
    decimals = (3, 2)[unit] if abs(value) < (100, 10_000)[unit] else (1, 0)[unit]
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def _share(part: float, whole: float, decimals: int = 1) -> str:
    return f" ({round(100 * part / whole, decimals) + 0.0:.{decimals}f} %)" if whole else ""


def savings_sentence(method: str, found: Sequence[Saving], priced: bool, result: Row) -> str:
    """`result` is the summary or the comparison, which has the currency."""
    sentences: list[str] = []
    split = split_sentence(found, priced, result)
    for saving in (one for one in found if one.hours and not (split and one.baseline == RETUNED)):
        (mwh, money), (their_mwh, their_money) = saving.totals, saving.baseline_totals
        loss = f"{amount(abs(mwh), 0)} MWh{_share(abs(mwh), their_mwh)}"
        words = f"saved {loss}" if mwh >= 0 else f"lost {loss} more"
        if priced:
            cost = (
                f"{amount(abs(money), 1)}{currency.unit(result)}{_share(abs(money), their_money)}"
            )
            words += f" and cost {cost} {'less' if money >= 0 else 'more'}"
            if yearly := currency.yearly_words(abs(money), saving.hours, result):
                words += f", which is {yearly}"
        sentences.append(f"Against {saving.baseline}, {'it' if sentences else method} {words}.")
    return " ".join([*sentences, split]).rstrip()


def _parts(saving: Saving) -> tuple[Floats, Floats]:
    assert saving.retuning is not None
    return saving.retuning, saving.totals - saving.retuning


def split_sentence(found: Sequence[Saving], priced: bool, result: Row) -> str:
    """Say what one retuning gives against the last baseline, and what the controller adds."""
    if not (split := [one for one in found if one.hours and one.retuning is not None]):
        return ""
    unit, name = int(priced), currency.unit(result) if priced else " MWh"
    parts = [part[unit] for part in _parts(split[-1])]
    whole = sum(parts) if min(parts) >= 0 else 0.0
    once, more = (f"{amount(part, unit)}{name}{_share(part, whole)}" for part in parts)
    broken = sum(one.baseline_violation_hours for one in found if one.baseline == RETUNED)
    unsolved = sum(np.isnan(one.baseline_mw).sum() for one in found if one.baseline == RETUNED)
    collapses = f", {unsolved} of them with no power flow" * bool(unsolved)
    return (
        f"Of the saving{' in cost' * priced} against {split[-1].baseline}, one retuning ({RETUNED})"
        f" gives {once}, and running a controller adds {more}."
        + f" That one setting has {counted(broken, 'violation hour')}{collapses}."
        * bool(broken)
    )


def savings_table(found: Sequence[Saving], priced: bool, result: Row) -> Html:
    units = ("MWh", result.get("currency") or "money")[: 1 + priced]
    found = [saving for saving in found if saving.hours]
    others = [saving for saving in found if saving.baseline != RETUNED]
    return joined(_by_source(others, units, result["steps"]), _by_retuning(found, units))


def _by_retuning(found: Sequence[Saving], units: Sequence[str]) -> Html:
    rows = [
        [f"against {saving.baseline}, {name}"]
        + [amount(part[unit], unit) for part in (saving.totals, *_parts(saving))]
        for saving in found
        if saving.retuning is not None
        for unit, name in enumerate(units)
    ]
    columns = ["the same saving", "in all", "by one retuning", "by running a controller"]
    words = f"One retuning is {RETUNED}: the best single setting, made at the first hour."
    return joined(table("", columns, rows, figures=True), note(words)) if rows else Html()


def _by_source(found: Sequence[Saving], units: Sequence[str], steps: int) -> Html:
    priced = len(units) > 1
    unattributed = any(abs(saving.by_source[UNATTRIBUTED][0]) >= 5e-4 for saving in found)
    sources = [*SOURCES, *[UNATTRIBUTED] * unattributed]
    rows = []
    for saving in found:
        for unit in range(1 + priced):
            total, parts = saving.totals[unit], [saving.by_source[name][unit] for name in sources]
            # Shares of a total that opposite parts cancel in would mislead.
            whole = total if abs(total) > 0.8 * sum(map(abs, parts)) else 0.0
            cells = [amount(part, unit) + _share(part, whole, 0) if part else "–" for part in parts]
            head = f"against {saving.baseline}, {units[unit]}"
            theirs = [amount(saving.baseline_totals[unit], unit), saving.baseline_violation_hours]
            rows.append([head, amount(total, unit), *cells, *theirs])
    columns = ["saved", "in all", *(f"by {name}" if name in SOURCES else name for name in sources)]
    notes = [
        "Under local each device follows its own relay, and under fixed none moves; under both,"
        " inverters follow their own modes.",
        "Each part is the mean of what those controls add, over every order of moving them.",
    ]
    if any(traits(saving.baseline).replays for saving in found):
        notes.insert(0, "Under recorded, set points and devices do what the history says.")
    notes += ["The scenario has no [objective], so there are no prices."] * (not priced)
    notes += [
        f"Against {one.baseline}, only the {counted(one.hours, 'hour')} that both solved count."
        for one in found
        if one.hours < steps
    ]
    columns += ["baseline’s total", "baseline’s violation hours"]
    return joined(table("", columns, rows, figures=True), note(" ".join(notes))) if rows else Html()
