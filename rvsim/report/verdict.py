"""A comparison's verdict: who won, by how much, and why."""

from typing import NamedTuple

from rvsim.flow.limits import INFEED, LOADING, SLACK, VOLTAGE
from rvsim.report.markup import counted
from rvsim.results.money import assumed_sentence, unit, yearly_words
from rvsim.results.ranking import (
    BREACHES,
    CONFIDENCE,
    SAME,
    Row,
    breaches,
    exists,
    lead,
    means,
    paired,
    rank_key,
    ranked,
    score_of,
)

_ANY, _INSECURE = "violation_hours", "insecure_hours"
# For each of `BREACHES`: what a run did, and the noun that counts it.
_BREACH_WORDS = {
    "failed_hours": ("had no solution in {}", "hour"),
    "unserved_mwh": ("left {} MWh unserved", ""),
    VOLTAGE.hours_key: ("broke a voltage limit in {}", "hour"),
    SLACK.hours_key: ("had the slack beyond its range in {}", "hour"),
    LOADING.hours_key: ("overloaded a branch in {}", "hour"),
    INFEED.hours_key: ("left the infeed's band in {}", "hour"),
    _ANY: ("had {}", "violation hour"),
    "unsaveable_failed_hours": ("had no solution in {}", "unsaveable hour"),
    _INSECURE: ("would not survive an outage in {}", "hour"),
}


class Verdict(NamedTuple):
    """The verdict in words, and whether the best run has a saving to show."""

    text: str
    saves: bool = True


def name_of(row: Row) -> str:
    if row["per_day"] is None:
        return row["run"]
    return f"{row['method']} at {counted(row['per_day'], 'move')} a day"


def verdict(result: Row) -> Verdict:
    """Return who won, set against the best run of another method. Seeds count by their mean."""
    groups = [means(group) for group in result.get("spread", ())]
    if not result["common_hours"]:
        return Verdict("No hour was solved by every run, so their losses cannot be compared.")
    text, saves = _judged(result, ranked(groups or result["runs"]))
    partial = {row["method"] for row in result["runs"]} - {group["method"] for group in groups}
    if groups and partial:
        text += f" Left out, for want of a run for every seed: {', '.join(sorted(partial))}."
    return Verdict(f"{text} {assumed_sentence(result)}".rstrip(), saves)


def _judged(result: Row, rows: list[Row]) -> Verdict:
    best, runs, got = rows[0], result["runs"], _achieved(result, rows[0])
    if len(rows) == 1:
        return Verdict(f"{name_of(best)} ran alone, with {got}.")
    others = [row for row in rows if row["method"] != best["method"]]
    rival, score, seeded = others[0] if others else rows[-1], score_of(best), "seeds" in best
    if rank_key(rival) == rank_key(best):
        return Verdict(f"{name_of(best)} and {name_of(rival)} tie, with {got}.")
    others = others or [row for row in rows if rank_key(row) != rank_key(best)]
    if close := [row for row in others if seeded and not lead(runs, best, row)]:
        found = paired(runs, best, close[0])
        shown = [_interval(result, p) for p in found if p is found[0] or p["figure"] == score]
        return Verdict(
            f"There is no clear winner: {best['seeds']} seeds cannot tell {name_of(best)} from"
            f" {' or '.join(map(name_of, close))}. It has {got}. Less {name_of(close[0])}, seed by"
            f" seed: {'; '.join(shown)}.",
            saves=False,
        )

    text, margin = f"{name_of(best)} wins, with {got}", _margin(result, best, rival)
    cheaper = [row for row in others if row[score] <= best[score] - SAME]
    keeps = "It keeps limits that the others break"
    if any(breaches(row) == breaches(best) for row in others):
        keeps = "It keeps limits that a cheaper run breaks"
    if cheaper and _first_breach(cheaper[0], best) == _INSECURE:
        keeps = "It survives outages that a cheaper run does not"
    if cheaper and best.get(_first_breach(cheaper[0], best)):
        keeps += " more often"
    if cheaper and cheaper[0] is rival:
        text += f". {keeps}, at a price: {margin}."
    elif cheaper:
        text += f": {margin}. {keeps}, at a price: {_margin(result, best, cheaper[0])}."
    else:
        text += f": {margin}."
    if seeded and (pair := lead(runs, best, rival)):
        text += f" Less {name_of(rival)}, seed by seed: {_interval(result, pair)}."
    if score == "cost":
        gap = rival[score] - best[score]
        if words := yearly_words(abs(gap), result["common_hours"], result):
            text += f" It costs {'less' if gap >= 0 else 'more'} than {name_of(rival)} by {words}."
    return Verdict(text, saves=not cheaper)


def _achieved(result: Row, row: Row) -> str:
    common = result["common_hours"]
    got = f"a cost of {row['cost']:,.2f}{unit(result)}, " if score_of(row) == "cost" else ""
    got += f"{row['loss_mwh']:,.3f} MWh lost"
    got += f" in the {counted(common, 'hour')} that every run solved" * (common < result["steps"])
    got += f" and {counted(row['violation_hours'], 'violation hour')}"
    if unsaveable := row.get("unsaveable_hours"):
        got += f" (no setting saves {counted(unsaveable, 'hour')})"
    if exists(row.get(_INSECURE)):
        got += f", plus {counted(row[_INSECURE], 'insecure hour')}"
    return got + (f", as means of {row['seeds']} seeds" if "seeds" in row else "")


def _margin(result: Row, best: Row, rival: Row) -> str:
    key = score_of(best)
    priced, saved = key == "cost", rival[key] - best[key]
    margin = f"the same {'cost' if priced else 'loss'} as"
    if abs(saved) >= SAME:
        size = f"it costs {abs(saved):,.2f}{unit(result)}" if priced else f"{abs(saved):,.3f} MWh"
        share = f" ({100 * abs(saved / rival[key]):.2f} %)" if rival[key] else ""
        margin = f"{size}{share} {'less' if saved > 0 else 'more'} than"
    return f"{margin} {name_of(rival)}{_fault(rival, best)}"


def _first_breach(rival: Row, best: Row) -> str:
    """Return the most serious figure in which the rival is worse, or nothing."""
    both = zip(BREACHES, breaches(rival), breaches(best), strict=True)
    return next((key for key, theirs, ours in both if theirs > ours), "")


def _fault(rival: Row, best: Row) -> str:
    if not (key := _first_breach(rival, best)):
        return ""
    of_one_limit = BREACHES.index("unserved_mwh") < BREACHES.index(key) < BREACHES.index(_ANY)
    if of_one_limit and rival[_ANY] > best[_ANY]:
        key = _ANY
    words, noun = _BREACH_WORDS[key]
    return f", which {words.format(counted(rival[key], noun) if noun else f'{rival[key]:,.3f}')}"


def _interval(result: Row, pair: Row) -> str:
    label = {"cost": f"{unit(result)} in cost", "loss_mwh": " MWh of loss"}.get(
        pair["figure"], f" {pair['figure'].replace('_', ' ')}"
    )
    ends = f"{pair['low']:+,.3f} to {pair['high']:+,.3f}"
    return f"{pair['mean']:+,.3f}{label} ({100 * CONFIDENCE:g} % confidence interval {ends})"
