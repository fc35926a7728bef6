"""Check a stored run independently: its power flows, its moves and its result files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rvsim.feedback import Progress, no_progress
from rvsim.flow.engines import EngineName
from rvsim.loop.scoring import COST_KINDS, costs_among
from rvsim.plant.truth import true_system
from rvsim.results.verify.files import check_files
from rvsim.results.verify.finding import Finding
from rvsim.results.verify.flows import FlowCheck
from rvsim.results.verify.moves import MoveCheck
from rvsim.results.verify.states import hours_with_states, weighting_differences
from rvsim.store.store import Store

__all__ = ["Finding", "Verification", "verify"]


@dataclass(frozen=True)
class Verification:
    engine: EngineName  # the checking engine: the one that the run did not use
    steps: int
    finished: bool
    loss_mwh: float  # by that engine
    actions: int  # recounted from the journal
    vm_difference_pu: float  # the largest in any hour
    loss_difference_mw: float
    findings: tuple[Finding, ...]

    @property
    def agrees(self) -> bool:
        return not self.findings


def verify(folder: Path, progress: Progress = no_progress) -> Verification:
    with Store.read(folder) as store:
        engine: EngineName = "klu" if store.spec.engine == "pandapower" else "pandapower"
        flow_check, move_check = (
            FlowCheck(true_system(store.study, store.spec), engine),
            MoveCheck(store.study, store.spec, store.journal()),
        )
        findings, steps, violation_hours = list[Finding](), 0, 0
        study, violation_minutes = store.study, 0.0
        for hour, states in hours_with_states(store):
            causes = [*flow_check.check(hour, states), *move_check.check(hour)]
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
            "loss_mwh": flow_check.stored_mwh,
            "violation_hours": violation_hours,
            "violation_minutes": violation_minutes,
            "actions": move_check.actions,
        }
        if store.study.system.objective is not None:
            sums = flow_check.stored_totals | {"cost_moves": move_check.cost}
            costs = dict.fromkeys(COST_KINDS, 0.0) | costs_among(sums)
            totals |= {"cost": sum(costs.values()), "cost_by_kind": costs}
            totals["curtailed_mwh"] = sums["curtailed_mw"]
        return Verification(
            engine,
            steps,
            steps == store.spec.steps,
            flow_check.loss_mwh,
            move_check.actions,
            flow_check.vm_difference_pu,
            flow_check.loss_difference_mw,
            (*findings, *check_files(store, totals)),
        )
