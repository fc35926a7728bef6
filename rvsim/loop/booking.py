"""Adds up an hour's states, each for as long as it stood, and builds the hour's record."""

import math
from dataclasses import replace

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.limits import Violation, ranked
from rvsim.flow.result import Status
from rvsim.grid.system import System
from rvsim.loop.records import HourRecord, Planned, State, Tally, TickRecord
from rvsim.plant.interface import Frame
from rvsim.plant.security import SecurityCount
from rvsim.scenario.options import RunSpec
from rvsim.scenario.study import Study

_SEVERITY: dict[Status, int] = {"ok": 0, "violation": 1, "failed": 2}


def tallied(
    study: Study,
    tally: Tally,
    frame: Frame,
    load_factor: float,
    until: float,
    security: SecurityCount | None = None,
) -> Tally:
    """Count a state that stood from `tally.minute` to the minute `until`, within one tick."""
    if (minutes := until - tally.minute) <= 0:
        return tally
    reading, share = frame.reading, minutes / 60
    figures = {"loss_mw": reading.flow.loss_mw, "unserved_mw": reading.flow.unserved_mw}
    figures |= reading.rates | {"load_factor": load_factor}
    vm_pu, seen_pu = reading.flow.vm_pu, tally.vm_range_pu
    lowest_pu, highest_pu = (vm_pu, vm_pu) if seen_pu is None else seen_pu
    return Tally(
        minute=until,
        states=tally.states + 1,
        means={key: tally.means.get(key, 0.0) + share * rate for key, rate in figures.items()},
        ticks=_with_state(tally.ticks, study.tick_minutes, tally.minute, until, frame, load_factor),
        violation_minutes=tally.violation_minutes + minutes * (reading.status != "ok"),
        violations=_worst(tally.violations, reading.violations),
        reason=tally.reason or reading.flow.reason,
        vm_range_pu=np.array([np.fmin(lowest_pu, vm_pu), np.fmax(highest_pu, vm_pu)], np.float32),
        load_margin=_least(tally.load_margin, reading.load_margin),
        reserve_mvar=_least(tally.reserve_mvar, reading.reserve_mvar),
        security=security and security.following(tally.security, tally.minute),
    )


def _with_state(
    ticks: tuple[TickRecord, ...],
    tick_minutes: int,
    since: float,
    until: float,
    frame: Frame,
    load_factor: float,
) -> tuple[TickRecord, ...]:
    reading, share = frame.reading, (until - since) / tick_minutes
    tick = TickRecord(
        int(since // tick_minutes) * tick_minutes,
        share * load_factor,
        share * reading.flow.loss_mw,
        reading.vm_min_pu,
        reading.vm_max_pu,
        reading.status,
    )
    if ticks and ticks[-1].minute == tick.minute:
        return (*ticks[:-1], _joined(ticks[-1], tick))
    return (*ticks, tick)


def _joined(*parts: TickRecord) -> TickRecord:
    """Sum the weighted figures, and take the extreme voltages and the worst status."""
    status = max((part.status for part in parts), key=_SEVERITY.__getitem__)
    failed = status == "failed"
    return TickRecord(
        parts[0].minute,
        sum(part.load_factor for part in parts),
        sum(part.loss_mw for part in parts),
        math.nan if failed else min(part.vm_min_pu for part in parts),
        math.nan if failed else max(part.vm_max_pu for part in parts),
        status,
    )


def _least(one: float | None, other: float | None) -> float | None:
    """Return the lesser figure. NaN, which stands for a collapse, is less than any."""
    return other if one is None or other is None else float(np.minimum(one, other))


def _worst(seen: tuple[Violation, ...], new: tuple[Violation, ...]) -> tuple[Violation, ...]:
    """Keep the largest breach of each limit."""
    if not seen or not new:
        return seen or new
    largest = {(v.kind, v.where, v.amount > 0): v for v in seen}
    for v in new:
        if abs(v.amount) > abs(
            largest.setdefault(key := (v.kind, v.where, v.amount > 0), v).amount
        ):
            largest[key] = v
    return tuple(largest.values())


def hour_record(study: Study, state: State, tally: Tally) -> HourRecord:
    """Build the record of the open hour from the tally of all its 60 minutes."""
    frame = state.frame
    assert frame is not None and state.is_open
    means, whole = dict(tally.means), _joined(*tally.ticks)
    return HourRecord(
        step=state.step,
        time=frame.time,
        load_factor=means.pop("load_factor"),
        moment=frame.moment,
        setting=_with_schedules(study.system, frame, frame.setting),
        ordered=None
        if frame.ordered is None
        else _with_schedules(study.system, frame, frame.ordered),
        v_pu=frame.reading.flow.v_pu,
        status=whole.status,
        loss_mw=means.pop("loss_mw"),
        vm_min_pu=whole.vm_min_pu,
        vm_max_pu=whole.vm_max_pu,
        unserved_mw=means.pop("unserved_mw"),
        violations=tuple(ranked(tally.violations)) if tally.states > 1 else tally.violations,
        spent=state.ledger.spent,
        actions=state.actions,
        refusals=state.refusals,
        set_point_orders=state.set_point_orders,
        reason=tally.reason,
        optimiser_failure=state.failure,
        load_margin=tally.load_margin,
        reserve_mvar=tally.reserve_mvar,
        security=tally.security,
        states=tally.states,
        means=means,
        ticks=tally.ticks if study.tick_minutes < 60 else (),
        violation_minutes=tally.violation_minutes,
        vm_range_pu=tally.vm_range_pu if tally.states > 1 else None,
    )


def with_plan(
    study: Study, spec: RunSpec, record: HourRecord, active_plan: Planned | None
) -> HourRecord:
    """Add to an hour's record what the plan in force says of it."""
    if active_plan is None or (plan := active_plan.plan) is None:
        return record
    row, profile, hour = (
        record.step - active_plan.step,
        study.profile,
        spec.first_hour + record.step,
    )
    first_of_day = record.step == 0 or profile.day(hour) != profile.day(hour - 1)
    relaxed_mw = plan.relaxed_mw if spec.kind == "plan" else None
    if (secured := plan.secured) and row < len(secured.lasting):
        binding, lasting = secured.binding[row], secured.lasting[row]
        record = replace(record, binding_outages=binding, lasting_outages=lasting)
    return replace(
        record,
        ideal=plan.ideal[row] if plan.ideal is not None and row < len(plan.ideal) else None,
        relaxed_mw=None if relaxed_mw is None else float(relaxed_mw[row]),
        forecast_factors=active_plan.forecast_factors if row == 0 else None,
        story=plan.story if row == 0 and first_of_day else {},
        solves=plan.solves if row == 0 else (0, 0),
    )


def _with_schedules(system: System, frame: Frame, setting: Floats) -> Floats:
    """Replace each NaN in the setting by the generator's schedule, unless an inverter sets it."""
    injections = frame.moment.injections
    if not np.isnan(setting).any():
        return setting
    scheduled = setting.copy()
    scheduled[system.part["p"]] = injections.gen_p_mw[system.p_units]
    scheduled[system.part["q"]] = injections.gen_q_mvar[system.q_units]
    if system.inverters:
        scheduled[system.part["q"]][np.isin(system.q_units, system.inverter_table.units)] = np.nan
    return np.where(np.isnan(setting), scheduled, setting)
