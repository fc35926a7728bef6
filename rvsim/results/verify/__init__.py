"""Check a stored run independently: its power flows, its moves and its result files."""

from collections import defaultdict
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rvsim.feedback import Progress, no_progress
from rvsim.flow.engines import EngineName
from rvsim.loop.scoring import COST_KINDS, ORDERS, costs_among, hour_rates
from rvsim.plant.truth import true_system
from rvsim.results.verify.files import check_files
from rvsim.results.verify.finding import Finding
from rvsim.results.verify.moves import MoveCheck
from rvsim.results.verify.security import OutageChecker
from rvsim.results.verify.states import hours_with_states, weighting_differences
from rvsim.results.verify.workers import Workers, checked_hours
from rvsim.store.store import Store

__all__ = ["Finding", "Verification", "Workers", "verify"]


@dataclass(frozen=True)
class Verification:
    """What `verify` found, with the totals that it worked out again."""

    engine: str  # the checking engine: the one that the run did not use, or a feeder's own
    steps: int
    finished: bool
    loss_mwh: float  # by that engine
    actions: int  # recounted from the journal
    vm_difference_pu: float  # the largest in any hour
    loss_difference_mw: float
    findings: tuple[Finding, ...]
    outages_solved: int = 0  # with `[security]`: the reported breaches, and a sample of the others
    breaches_left: int = 0  # reported ones that were too many to solve again

    @property
    def agrees(self) -> bool:
        return not self.findings


def verify(
    folder: Path, progress: Progress = no_progress, workers: Workers | None = None
) -> Verification:
    with Store.read(folder) as store, ExitStack() as stack:
        study, spec = store.study, store.spec
        engine: EngineName = "klu" if spec.engine == "pandapower" else "pandapower"
        system, move_check = true_system(study, spec), MoveCheck(study, spec, store.journal())
        findings, steps, violation_hours = list[Finding](), 0, 0
        violation_minutes = stored_mwh = loss_mwh = vm_difference_pu = loss_difference_mw = 0.0
        stored_totals = defaultdict[str, float](float)  # of `hour_rates`, times hours
        hours = hours_with_states(store)
        outages = OutageChecker(study.security, engine, spec.seed) if study.security else None
        outages_solved = breaches_left = 0
        checked = checked_hours(system, engine, outages, hours, spec.steps, workers or Workers())
        for (hour, states), flows in stack.enter_context(closing(checked)):
            causes = [*flows.causes, *flows.outages.causes, *move_check.check(hour)]
            outages_solved += flows.outages.solved
            breaches_left += flows.outages.breaches_left
            loss_mwh += flows.loss_mwh
            vm_difference_pu = max(vm_difference_pu, flows.vm_difference_pu)
            loss_difference_mw = max(loss_difference_mw, flows.loss_difference_mw)
            for name, rate in hour_rates(system, hour).items():
                stored_totals[name] += rate * hour.minutes / 60
            if hour.status != "failed":
                stored_mwh += hour.loss_mw * hour.minutes / 60
            if states:
                causes += weighting_differences(study.system, study.tick_minutes, hour, states)
            violation_minutes += hour.violation_minutes if states else 60 * (hour.status != "ok")
            if hour.step != steps:
                causes.append(f"the store has this hour where step {steps} should be")
            findings += [Finding(hour.step, hour.time, cause) for cause in causes]
            steps, violation_hours = hour.step + 1, violation_hours + (hour.status != "ok")
            progress(steps, store.spec.steps)
        if not steps:
            findings.append(Finding(None, "", "the run has no finished hour to check"))
        totals: dict[str, Any] = {
            "loss_mwh": stored_mwh,
            "violation_hours": violation_hours,
            "violation_minutes": violation_minutes,
            "actions": move_check.actions,
            "set_point_orders": move_check.set_point_orders,
        }
        if store.study.system.objective is not None:
            sums = stored_totals | {"cost_moves": move_check.cost}
            costs = dict.fromkeys(COST_KINDS, 0.0) | costs_among(sums)
            if system.order_price:
                costs[ORDERS] = system.order_price * move_check.set_point_orders
            totals |= {"cost": sum(costs.values()), "cost_by_kind": costs}
            totals["curtailed_mwh"] = sums["curtailed_mw"]
        return Verification(
            "OpenDSS" if system.grid.feeder else engine,
            steps,
            steps == store.spec.steps,
            loss_mwh,
            move_check.actions,
            vm_difference_pu,
            loss_difference_mw,
            (*findings, *check_files(store, totals)),
            outages_solved,
            breaches_left,
        )
