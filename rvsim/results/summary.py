"""The totals of a run, as written to `summary.json`."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.flow.limits import INFEED, LIMITS
from rvsim.loop.records import HourRecord
from rvsim.loop.scoring import COST_KINDS, hour_cost, hour_rates
from rvsim.methods.registry import traits
from rvsim.plant.truth import true_system
from rvsim.results.commands import AGENT, controllers, journalled_orders
from rvsim.results.forecast_errors import ForecastErrors
from rvsim.results.money import money_facts, per_year
from rvsim.results.overloads import Overloads
from rvsim.results.security import SecurityTotals
from rvsim.results.unsaveable import stored_findings
from rvsim.scheduling.allowance import charge
from rvsim.store.store import Store

_NAMED_VIOLATIONS = 5
_NAMED_HOURS = 50


def summarise(store: Store, solve: bool = True) -> dict[str, Any]:
    """Return a run's summary, with what is known of the hours that no setting saves.

    Without `solve`, lasting overloads are not looked for.
    """
    return stored_findings(store).added_to(totals(store, store.hours(), solve))


def totals(store: Store, hours: Iterable[HourRecord], solve: bool = True) -> dict[str, Any]:
    """Total a run. Loss is summed over the solved hours, and a failed hour is a violation hour."""
    study, spec = store.study, store.spec
    counts, sums = (
        Counter[str](),
        dict.fromkeys(("loss", "unserved", "relaxed", "violation_minutes"), 0.0),
    )
    error, troubles, margins = ForecastErrors(), list[dict[str, Any]](), list[float]()
    notes: dict[str, None] = {}
    system, overloads = study.system, Overloads(true_system(study, spec), spec.solver)
    costs, curtailed_mwh = dict.fromkeys(COST_KINDS, 0.0), 0.0
    first = before = hour = None
    unbalance_percent = 0.0
    security = SecurityTotals(study.security) if study.security else None
    for hour in hours:
        first = first or hour
        counts.update([hour.status, "steps"])
        counts.update(actions=hour.actions, refusals=hour.refusals)
        counts.update(orders=hour.set_point_orders or 0, uncounted=hour.set_point_orders is None)
        counts["optimiser_failures"] += bool(hour.optimiser_failure)
        counts.update(opf_solves=hour.solves[0], ipopt_fallbacks=hour.solves[1])
        length_hours = hour.minutes / 60
        sums["unserved"] += hour.unserved_mw * length_hours
        sums["violation_minutes"] += hour.violation_minutes
        if hour.status != "failed":
            sums["loss"] += hour.loss_mw * length_hours
            sums["relaxed"] += (hour.relaxed_mw or 0.0) * length_hours
        error.add(hour)
        overloads.add(hour)
        if security:
            security.add(hour)
        kinds = {violation.kind for violation in hour.violations}
        counts.update(kinds | ({"voltage"} if hour.status == "failed" else set()))
        curtailed_mwh += hour_rates(system, hour).get("curtailed_mw", 0.0) * length_hours
        for kind, money in hour_cost(system, hour, before).items():
            costs[kind] = costs.get(kind, 0.0) + money
        unbalance_percent = max(unbalance_percent, hour.means.get("unbalance_percent", 0.0))
        before = hour
        notes |= dict.fromkeys(hour.story.get("notes", ()))
        if hour.load_margin is not None and math.isfinite(hour.load_margin):
            margins = [min([*margins, hour.load_margin])]
        if (note := hour_note(hour)) and len(troubles) < _NAMED_HOURS:
            troubles.append({"step": hour.step, "time": hour.time, "note": note})

    finished = counts["steps"] == spec.steps
    if counts["uncounted"]:
        counts["orders"] = journalled_orders(store, counts["steps"])
    if first and hour:
        closing = closing_move(store, first, hour)
        counts["actions"] += int(closing.sum())
        costs["moves"] += float(system.move_prices @ closing)
    summary: dict[str, Any] = {
        "scenario": study.name,
        "kind": spec.kind,
        "method": store.get(AGENT, str) or spec.method,
        "variant": spec.variant,
        "seed": spec.seed,
        "version": store.version,
        "scenario_digest": study.origin.digest or None,
        "steps": counts["steps"],
        "finished": finished,
        "loss_mwh": sums["loss"],
        "violation_hours": counts["violation"] + counts["failed"],
        "violation_minutes": sums["violation_minutes"],
        **{limit.hours_key: counts[limit.kind] for limit in LIMITS if limit.hours_key},
        "failed_hours": counts["failed"],
        "curtailed_mwh": curtailed_mwh,
        "unserved_mwh": sums["unserved"],
        "actions": counts["actions"],
        "set_point_orders": counts["orders"],
        "refusals": counts["refusals"],
        "optimiser_failures": counts["optimiser_failures"],
        "solver": spec.solver,
        "opf_solves": counts["opf_solves"],
        "ipopt_fallbacks": counts["ipopt_fallbacks"],
        "seconds": store.get("seconds", float) or 0.0,
    }
    if spec.kind == "serve":
        summary["controllers"] = controllers(store)
    if spec.kind == "plan":
        summary["relaxed_mwh"] = sums["relaxed"] if math.isfinite(sums["relaxed"]) else None
    if system.objective is not None:
        summary |= {"cost": sum(costs.values()), "cost_by_kind": costs}
        summary |= money_facts(system.objective)
        if (yearly := per_year(sum(costs.values()), counts["steps"])) is not None:
            summary["cost_per_year"] = yearly
    if system.infeed_q_mvar is None:
        del summary[INFEED.hours_key]
    if security:
        summary |= security.figures()
    if system.grid.feeder:
        summary["unbalance_percent"] = unbalance_percent
    if margins:
        summary["least_load_margin"] = margins[0]
    notices = [*store.notices, *study.notices]
    extra: dict[str, Any] = {"forecast_error": error.of_load(), "troubles": troubles}
    if generation_error := error.of_generation(study, spec):
        extra["generation_forecast_error"] = generation_error
    extra["lasting_overloads"] = overloads.lasting() if solve else []
    return summary | extra | {"notices": notices, "method_notes": list(notes)}


def closing_move(store: Store, first: HourRecord, last: HourRecord) -> Ints:
    """By device: what a finished cyclic plan spends to return to its first positions."""
    study, spec = store.study, store.spec
    cyclic = spec.kind == "plan" and study.budget.cyclic and traits(spec.method).plans
    start, end = (study.system.positions(hour.setting) for hour in (first, last))
    return charge(study.budget.count, start - end) * (cyclic and last.step == spec.steps - 1)


def hourly_costs(store: Store) -> Floats:
    """Each hour's cost in money, NaN where the power flow failed."""
    costs, first, before = [], None, None
    for hour in store.hours():
        cost = sum(hour_cost(store.study.system, hour, before).values())
        costs.append(math.nan if hour.status == "failed" else cost)
        first, before = first or hour, hour
    if first and before:
        costs[-1] += float(store.study.system.move_prices @ closing_move(store, first, before))
    return np.array(costs)


def hour_note(hour: HourRecord) -> str:
    """Describe an hour's violations and failures. The text is empty if there are none."""
    words = [hour.reason] if hour.reason else []
    words += map(str, hour.violations[:_NAMED_VIOLATIONS])
    if len(hour.violations) > _NAMED_VIOLATIONS:
        words.append(f"and {len(hour.violations) - _NAMED_VIOLATIONS} more")
    if 0 < hour.violation_minutes < 60 - 1e-9:
        words.append(f"outside limits for {hour.violation_minutes:.4g} of 60 minutes")
    if hour.optimiser_failure:
        words.append(
            f"no new plan, so the last good one, if any, stayed in force: {hour.optimiser_failure}"
        )
    return "; ".join(words)
