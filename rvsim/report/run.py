"""A run's page, from one pass over its hours."""

from itertools import islice
from typing import Any

from rvsim.loop.records import HourRecord
from rvsim.methods.registry import OPTIMISERS
from rvsim.report.charts import diagnostics, hour_axis, side_by_side, single_figures
from rvsim.report.controls import BudgetUse, ControlHistory
from rvsim.report.hours import HourlySeries
from rvsim.report.journal import Journal, clock
from rvsim.report.markup import (
    Html,
    bullets,
    choice,
    counted,
    joined,
    note,
    section,
    table,
    tiles,
)
from rvsim.report.page import Page
from rvsim.runs.store import Store

MOST_STORY_CHARACTERS = 600_000
_KINDS = {"replay": "closed-loop replay", "plan": "open-loop plan", "serve": "served over gRPC"}


class _DailyDiagnostics:
    """Each day's first plan, for as many days as fit."""

    def __init__(self) -> None:
        self._panels, self._days, self._characters = dict[str, Html](), 0, 0

    def add(self, hour: HourRecord) -> None:
        self._days += bool(hour.story)
        if hour.story and self._characters <= MOST_STORY_CHARACTERS:
            panel = joined(diagnostics(hour.story, "story.json"), single_figures(hour.story))
            self._characters += len(panel)
            if self._characters <= MOST_STORY_CHARACTERS:
                self._panels[hour.time[:10]] = panel

    def render(self) -> Html:
        cut = f"{len(self._panels)} of {self._days} days fit on this page; story.json has them all."
        shown = choice("The first plan of", self._panels)
        return joined(shown, note(cut * (len(self._panels) < self._days)))


def run_page(store: Store, summary: dict[str, Any]) -> Page:
    study, spec = store.study, store.spec
    hours, use, history, plans = (
        HourlySeries(study),
        BudgetUse(study),
        ControlHistory(study),
        _DailyDiagnostics(),
    )
    first = hour = None
    booked_actions = 0
    # Another process may be adding hours: keep to those that the summary counts.
    for hour in islice(store.hours(), summary["steps"]):
        first, booked_actions = first or hour, booked_actions + hour.actions
        for part in (hours, use, history, plans):
            part.add(hour)
    if first and hour and summary["actions"] > booked_actions:  # a cyclic plan's move back
        use.close_cycle(first, hour)

    load = hours.load(summary["forecast_error"].get("1"))
    body = [
        hour_axis(hours.times, hours.statuses),
        _tiles(summary, hours) if first else Html(),
        side_by_side(load, hours.loss(), *hours.voltage(), use.render(), *hours.others()),
        section("Controls", history.render(use, len(hours.times))),
        section("Hours that went wrong", _troubles(summary)),
        section("Moves, events and refusals", side_by_side(hours.moves()), Journal(store).render()),
        section(f"How {spec.method} planned", plans.render()),
        section("Notes on the input", bullets(summary["notices"])),
        note(f"The run took {summary['seconds']:,.1f} s."),
    ]
    title = f"{study.name} under {spec.method}"
    answer = ". ".join([*store.notices, _answer(store, summary)])
    return Page(title, _facts(store), answer, body, history.finish())


def _facts(store: Store) -> list[str]:
    study, spec, system = store.study, store.spec, store.study.system
    facts = [
        _KINDS[spec.kind],
        f"{counted(spec.steps, 'hour')} from {clock(study.profile.time(spec.first_hour))}",
        counted(int((~system.grid.buses.auxiliary).sum()), "bus", "buses"),
        counted(len(system.taps), "tap changer"),
        counted(len(system.banks), "bank"),
    ]
    facts += [f"{spec.variant} variant"] * (spec.method in OPTIMISERS)
    return [*facts, f"seed {spec.seed}"]


def _gap_percent(summary: dict[str, Any]) -> float | None:
    """None with a failed hour, whose missing loss would look like a saving."""
    if summary["failed_hours"] or not summary.get("relaxed_mwh"):
        return None
    return 100 * (summary["loss_mwh"] / summary["relaxed_mwh"] - 1)


def _answer(store: Store, summary: dict[str, Any]) -> str:
    steps, failed, broken = summary["steps"], summary["failed_hours"], summary["violation_hours"]
    if not steps:
        return f"No hour of this run’s {store.spec.steps:,} has closed, so there is no result yet."
    span = counted(steps, "hour")
    if not summary["finished"]:
        span = f"the first {steps:,} of this unfinished run’s {store.spec.steps:,} hours"
    if failed == steps:
        return f"The power flow had no solution in {span}, so there is no loss figure."
    loss = f"Over {span} the grid lost {summary['loss_mwh']:,.3f} MWh"
    if failed:
        loss += f", not counting {counted(failed, 'hour')} with no solution"
    elif (gap := _gap_percent(summary)) is not None:
        loss += f", {abs(gap):.3f} % {'above' if gap >= 0 else 'below'} the relaxed loss"
    if store.study.system.devices:
        loss += f", with {counted(summary['actions'], 'device move')}"
    limits = f"{counted(broken, 'hour')} broke a limit" if broken else "Every hour kept every limit"
    limits += " or had no solution" * bool(failed)
    if summary["unserved_mwh"]:
        limits += f", and {summary['unserved_mwh']:,.3f} MWh of load went unserved"
    if failures := summary["optimiser_failures"]:
        limits += f"; the optimiser gave no plan in {counted(failures, 'hour')}"
    return f"{loss}. {limits}."


def _tiles(summary: dict[str, Any], hours: HourlySeries) -> Html:
    solved = summary["failed_hours"] < summary["steps"]
    figures = {"Loss, MWh": f"{summary['loss_mwh']:,.3f}" if solved else "–"}
    if (gap := _gap_percent(summary)) is not None:
        figures["Gap to relaxed"] = f"{gap:+.3f} %"
    figures |= {"Violation hours": "0", "Voltage, pu": hours.vm_range()}
    figures["Device moves"] = f"{summary['actions']:,}"
    troubles = {
        name: f"{summary[key]:{form}}"
        for name, key, form in (
            ("Violation hours", "violation_hours", ","),
            ("Failed hours", "failed_hours", ","),
            ("Unserved, MWh", "unserved_mwh", ",.3f"),
            ("Refused", "refusals", ","),
            ("Failed plans", "optimiser_failures", ","),
        )
        if summary[key]
    }
    figures |= troubles
    if "least_load_margin" in summary:
        figures["Least load margin"] = f"{summary['least_load_margin']:.4f}"
    return tiles(figures, list(troubles))


def _troubles(summary: dict[str, Any]) -> Html:
    rows = [[hour["step"], clock(hour["time"]), hour["note"]] for hour in summary["troubles"]]
    more = len(rows) < max(summary["violation_hours"], summary["optimiser_failures"])
    rest = note(f"These are the first {len(rows)}; hours.csv has them all." * more)
    return joined(table("", ("step", "time", "what"), rows), rest)
