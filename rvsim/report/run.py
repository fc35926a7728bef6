"""A run's page, from one pass over its hours."""

from collections import defaultdict
from dataclasses import replace
from itertools import islice
from typing import Any

from rvsim.flow.limits import LIMITS
from rvsim.loop.records import HourRecord
from rvsim.methods.registry import traits
from rvsim.plant.truth import true_system
from rvsim.report.charts import chart, diagnostics, hour_axis, series, side_by_side, single_figures
from rvsim.report.controls import BudgetUse, ControlHistory
from rvsim.report.flows import FlowCharts
from rvsim.report.hours import HourlyFigures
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
from rvsim.report.network import NetworkDiagram
from rvsim.report.page import Page, provenance, subject
from rvsim.report.reproduction import reproduction_sentence
from rvsim.report.savings import amount, savings_sentence, savings_table
from rvsim.report.security import SecuritySection
from rvsim.report.ticks import Ticks
from rvsim.report.voltage_map import VoltageMap
from rvsim.results.commands import AGENT, run_name
from rvsim.results.money import assumed_sentence, unit
from rvsim.results.overloads import overload_note
from rvsim.results.reproduction import reproduction
from rvsim.results.savings import Baselines, savings
from rvsim.results.security import security_remarks
from rvsim.results.states import stored_states
from rvsim.results.unsaveable import bad_hours_sentence
from rvsim.scenario.options import RunSpec
from rvsim.store.store import Store

MOST_STORY_CHARACTERS = 600_000
_MOST_SHORT_BUSES = 20
_KINDS = {"replay": "closed-loop replay", "plan": "open-loop plan", "serve": "served over gRPC"}
_NO_SAVINGS_YET = "To add the savings against the baselines, run `rvsim report` on this folder."
_TIME_WEIGHTED = (
    "An hour’s load, loss and generation are means over its states, each for as long as it "
    "stood, and its voltages and loadings are their extremes. Controls are those of its last state."
)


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


def run_page(store: Store, summary: dict[str, Any], baselines: Baselines | None) -> Page:
    """Return the page. With `baselines`, a finished run's page leads with its savings."""
    study, spec, steps = store.study, store.spec, summary["steps"]
    hours, use, history = HourlyFigures(study), BudgetUse(study), ControlHistory(study)
    security = SecuritySection(study.security, study.system) if study.security else None
    flows, voltages, ticks = (
        FlowCharts(true_system(study, spec), security.reserves if security else None),
        VoltageMap(study, steps),
        Ticks(study.tick_minutes),
    )
    network = NetworkDiagram(study.system, steps)
    plans, first, hour, booked_actions = _DailyDiagnostics(), None, None, 0
    # Another process may be adding hours: keep to those that the summary counts.
    for hour, states in islice(stored_states(store), steps):
        first, booked_actions = first or hour, booked_actions + hour.actions
        for part in (hours, use, history, voltages, ticks, plans):
            part.add(hour)
        network.add(hour, states, flows.add(hour, states))
        if security:
            security.add(hour)
    if first and hour and summary["actions"] > booked_actions:  # a cyclic plan's move back
        use.close_cycle(first, hour)

    saved = savings(store, baselines) if baselines and summary["finished"] else []
    priced, load = "cost" in summary, hours.load(summary["forecast_error"].get("1"))
    loss = hours.loss({saving.baseline: saving.baseline_mw for saving in saved})
    overloads = bullets([overload_note(overload) for overload in summary["lasting_overloads"]])
    body = [
        hour_axis(hours.times, hours.statuses),
        _tiles(summary, hours) if first else Html(),
        savings_table(saved, priced, summary),
        note(_NO_SAVINGS_YET * (summary["finished"] and not baselines)),
        side_by_side(load, loss, *hours.voltage(), *hours.others()),
        note(_TIME_WEIGHTED * hours.has_several_states),
        side_by_side(voltages.render()),
        section("The network", network.render()),
        section("Generation and flows", side_by_side(*flows.charts()), flows.worst_branches()),
        section("Security", security.render() if security else Html()),
        section("Tick by tick", ticks.render(hours.voltage_limits())),
        section("Cost and forecasts", side_by_side(_cost(summary), _forecast_errors(summary))),
        section("Controls", side_by_side(use.render()), history.render(use, len(hours.times))),
        section("Hours that went wrong", overloads, _unsaveable(summary), _troubles(summary)),
        section("Moves, events and refusals", side_by_side(hours.moves()), Journal(store).render()),
        section(f"How {spec.method} planned", plans.render()),
        section("Notes on the input", bullets(summary["notices"])),
        note(f"The run took {summary['seconds']:,.1f} s."),
    ]
    sentences = [f"{notice}." for notice in store.notices]
    sentences += [savings_sentence(_who(spec), saved, priced, summary), _answer(store, summary)]
    sentences.append(assumed_sentence(summary))
    sentences.append(reproduction_sentence(reproduction(study, replace(spec, steps=steps))))
    title = f"{subject(study.name, study.system.grid.name)} under {run_name(summary)}"
    answer = " ".join(filter(None, sentences))
    return Page(title, [*_facts(store), *provenance(summary)], answer, body, history.finish())


def _who(spec: RunSpec) -> str:
    return "this run" if spec.kind == "serve" else spec.method


def _cost(summary: dict[str, Any]) -> Html:
    costs = {kind: money for kind, money in summary.get("cost_by_kind", {}).items() if money}
    return chart(
        "Cost by kind",
        unit(summary).strip() or "money",
        [series("cost", costs.values(), "bar", costs)],
    )


def _forecast_errors(summary: dict[str, Any]) -> Html:
    generation = summary.get("generation_forecast_error", {})
    errors = {"load": summary["forecast_error"], "PV": generation.get("pv", {})}
    errors["wind"] = generation.get("wind", {})
    lines = [
        series(name, [100 * error for error in by_hours.values()], x=map(int, by_hours))
        for name, by_hours in errors.items()
        if any(by_hours.values())
    ]
    return chart("Forecast error", "% of peak", lines, "hours ahead", "mean absolute")


def _facts(store: Store) -> list[str]:
    study, spec, system = store.study, store.spec, store.study.system
    facts = [
        f"grid {system.grid.name}",
        "a Gymnasium episode" if store.get(AGENT, str) else _KINDS[spec.kind],
        f"{counted(spec.steps, 'hour')} from {clock(study.profile.time(spec.first_hour))}",
        counted(int((~system.grid.buses.auxiliary).sum()), "bus", "buses"),
        counted(len(system.taps), "tap changer"),
        counted(len(system.banks), "bank"),
    ]
    facts += [counted(len(system.inverters), "inverter")] * bool(system.inverters)
    facts += [f"{study.tick_minutes}-minute ticks"] * (study.tick_minutes < 60)
    method = traits(spec.method)
    facts += [f"{spec.variant} variant"] * bool(method.plans and method.package)
    return [*facts, f"seed {spec.seed}"]


def _gap_percent(summary: dict[str, Any]) -> float | None:
    """Return the gap to the relaxed loss, or None if a failed hour would make it look smaller."""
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
    if summary["violation_minutes"] < 60 * broken:
        limits += f", for {summary['violation_minutes']:,.4g} minutes in all"
    if summary["unserved_mwh"]:
        limits += f", and {summary['unserved_mwh']:,.3f} MWh of load went unserved"
    if failures := summary["optimiser_failures"]:
        limits += f"; the optimiser gave no plan in {counted(failures, 'hour')}"
    if unsaveable := bad_hours_sentence(summary):
        limits += f". {unsaveable.capitalize()}"
    if (insecure := summary.get("insecure_hours")) is not None:
        secure = "Every hour was secure against the listed outages"
        if insecure:
            secure = f"In {counted(insecure, 'hour')}, the grid would not survive a listed outage"
        limits += f". {'; '.join([secure, *security_remarks(summary)])}"
    return f"{loss}. {limits}."


def _tiles(summary: dict[str, Any], hours: HourlyFigures) -> Html:
    solved = summary["failed_hours"] < summary["steps"]
    figures = {"Loss, MWh": f"{summary['loss_mwh']:,.3f}" if solved else "–"}
    if "cost" in summary and solved:
        figures["Cost"] = amount(summary["cost"], 1) + unit(summary)
    if "cost_per_year" in summary and solved:
        figures["Cost, scaled to a year"] = amount(summary["cost_per_year"], 1) + unit(summary)
    if summary["curtailed_mwh"]:
        figures["Curtailed, MWh"] = amount(summary["curtailed_mwh"], 0)
    if (gap := _gap_percent(summary)) is not None:
        figures["Gap to relaxed"] = f"{gap:+.3f} %"
    figures |= {"Violation hours": "0", "Voltage, pu": hours.vm_range()}
    if "insecure_hours" in summary:
        figures["Insecure hours"] = "0"
    figures["Device moves"] = f"{summary['actions']:,}"
    figures["Set point orders"] = f"{summary['set_point_orders']:,}"
    troubles = {
        name: f"{summary[key]:{form}}"
        for name, key, form in (
            ("Violation hours", "violation_hours", ","),
            *((limit.label, limit.hours_key, ",") for limit in LIMITS),
            ("Insecure hours", "insecure_hours", ","),
            ("Failed hours", "failed_hours", ","),
            ("Unsaveable hours", "unsaveable_hours", ","),
            ("Unserved, MWh", "unserved_mwh", ",.3f"),
            ("Refused", "refusals", ","),
            ("Failed plans", "optimiser_failures", ","),
        )
        if summary.get(key)
    }
    figures |= troubles
    if "least_load_margin" in summary:
        figures["Least load margin"] = f"{summary['least_load_margin']:.4f}"
    return tiles(figures, list(troubles))


def _unsaveable(summary: dict[str, Any]) -> Html:
    """Return a table of the buses that lacked Mvar, or had too many, when no setting helped."""
    by_bus = defaultdict[tuple[str, str], list[tuple[float, str]]](list)
    for hour in summary["unsaveable"]:
        for bus, mvar in hour["mvar_by_bus"].items():
            by_bus[bus, "missing" if mvar > 0 else "in excess"].append((abs(mvar), hour["time"]))
    rows = [
        [bus, what, len(hours), f"{max(hours)[0]:,g}", clock(max(hours)[1])]
        for (bus, what), hours in sorted(by_bus.items(), key=lambda item: -max(item[1])[0])
    ]
    titles = ("bus", "Mvar", "hours", "most Mvar", "at")
    return table("Hours that no setting saves", titles, rows[:_MOST_SHORT_BUSES])


def _troubles(summary: dict[str, Any]) -> Html:
    rows = [[hour["step"], clock(hour["time"]), hour["note"]] for hour in summary["troubles"]]
    more = len(rows) < max(summary["violation_hours"], summary["optimiser_failures"])
    rest = note(f"These are the first {len(rows)}; hours.csv has them all." * more)
    return joined(table("", ("step", "time", "what"), rows), rest)
