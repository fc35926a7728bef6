"""Builds the record of an hour when it closes."""

from dataclasses import replace

import numpy as np

from rvsim.grid.system import System
from rvsim.loop.plant import Conditions
from rvsim.loop.records import HourRecord, Planned, RunSpec, State
from rvsim.loop.study import Study


def hour_record(
    study: Study, spec: RunSpec, state: State, active_plan: Planned | None
) -> HourRecord:
    frame, profile, hour = state.frame, study.profile, spec.first_hour + state.step
    assert frame is not None and state.is_open
    reading = frame.reading
    record = HourRecord(
        step=state.step,
        time=frame.time,
        load_factor=_load_factor(study, state, hour),
        conditions=_with_schedules(study.system, frame.conditions),
        v_pu=reading.flow.v_pu,
        status=reading.status,
        loss_mw=reading.flow.loss_mw,
        vm_min_pu=reading.vm_min_pu,
        vm_max_pu=reading.vm_max_pu,
        unserved_mw=reading.flow.unserved_mw,
        violations=reading.violations,
        spent=state.book.spent,
        actions=state.actions,
        refusals=state.refusals,
        reason=reading.flow.reason,
        optimiser_failure=state.failure,
        load_margin=reading.load_margin,
        reserve_mvar=reading.reserve_mvar,
    )
    if active_plan is None or (plan := active_plan.plan) is None:
        return record
    row = state.step - active_plan.step
    first_of_day = state.step == 0 or profile.day(hour) != profile.day(hour - 1)
    relaxed_mw = plan.relaxed_mw if spec.kind == "plan" else None
    return replace(
        record,
        ideal=plan.ideal[row] if plan.ideal is not None and row < len(plan.ideal) else None,
        relaxed_mw=None if relaxed_mw is None else float(relaxed_mw[row]),
        forecast_factors=active_plan.forecast_factors if row == 0 else None,
        story=plan.story if row == 0 and first_of_day else {},
    )


def _load_factor(study: Study, state: State, hour: int) -> float:
    grid = study.system.grid
    factor = float(study.profile.load_factors(grid, study.profile.actual_rows(hour, 1))[0])
    if state.deviation is not None and (base_mw := grid.loads.s_mva.real @ grid.loads.in_service):
        factor += float(state.deviation.load_mva.real.sum() / base_mw)
    return factor


def _with_schedules(system: System, conditions: Conditions) -> Conditions:
    """Replace each NaN in the setting by the generator's scheduled output."""
    if not np.isnan(conditions.setting).any():
        return conditions
    scheduled = conditions.setting.copy()
    scheduled[system.part["p"]] = conditions.injections.gen_p_mw[system.p_units]
    scheduled[system.part["q"]] = conditions.injections.gen_q_mvar[system.q_units]
    return replace(
        conditions, setting=np.where(np.isnan(conditions.setting), scheduled, conditions.setting)
    )
