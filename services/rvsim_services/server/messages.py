"""Converts the loop's records to the API's messages."""

import math
from dataclasses import fields

import numpy as np

from rvsim.arrays import Bools, Floats, finite_or_none
from rvsim.control.outlook import expected_hours
from rvsim.loop.ledger import Refusal
from rvsim.loop.loop import Loop
from rvsim.loop.planning import observation_of
from rvsim.loop.records import Entry, HourRecord, State
from rvsim.results.summary import hour_note
from rvsim.scenario.options import RunOptions
from rvsim_api.v1 import rvsim_pb2 as pb
from rvsim_services.server.run import ServedRun


def refusal(given: Refusal) -> pb.Refusal:
    reason = f"REFUSAL_REASON_{given.reason.upper()}"
    return pb.Refusal(control=given.control, reason=reason, detail=given.detail)


def receipt(entry: Entry, lease_lapsed: bool, repeated: bool = False) -> pb.Receipt:
    return pb.Receipt(
        accepted=not entry.refusals,
        refusals=map(refusal, entry.refusals),
        revision=entry.revision,
        step=entry.step,
        charged=entry.charged,
        repeated=repeated,
        minute=entry.minute,
        lease_lapsed=lease_lapsed,
    )


def hour(record: HourRecord) -> pb.Hour:
    return pb.Hour(
        step=record.step,
        time=record.time,
        status=f"HOUR_STATUS_{record.status.upper()}",
        loss_mw=finite_or_none(record.loss_mw),
        vm_min_pu=finite_or_none(record.vm_min_pu),
        vm_max_pu=finite_or_none(record.vm_max_pu),
        unserved_mw=record.unserved_mw,
        actions=record.actions,
        note=hour_note(record),
        violation_minutes=record.violation_minutes,
    )


def _state(served: ServedRun) -> pb.RunState:
    if served.served.ended:
        return pb.RUN_STATE_FINISHED if served.loop.finished else pb.RUN_STATE_STOPPED
    if served.clock.paused:
        return pb.RUN_STATE_PAUSED
    going = served.clock.ticking if served.clock.real_time else served.served.roster.registered
    return pb.RUN_STATE_RUNNING if going else pb.RUN_STATE_WAITING


def run(served: ServedRun) -> pb.Run:
    study, spec, pacing = served.loop.study, served.loop.spec, served.served.pacing
    settings = pb.RunSettings(
        **{option.name: getattr(spec, option.name) for option in fields(RunOptions)},
        speed=pacing.speed,
        step_timeout_seconds=pacing.step_timeout_seconds,
        fallback=f"FALLBACK_{pacing.fallback.upper()}",
        hour_timeout_seconds=pacing.hour_limit_seconds,
    )
    roster = served.served.roster
    controllers = [
        pb.Controller(
            name=name,
            registered=name in roster.registered,
            stepped=served.barrier.has_stepped(name),
            leased=served.authority.leased_ids(name),
        )
        for name in sorted({*roster.registered, *roster.leases})
    ]
    return pb.Run(
        id=served.id,
        scenario=study.name,
        grid=study.system.grid.name,
        currency=study.system.objective.currency if study.system.objective else "",
        settings=settings,
        state=_state(served),
        step=served.loop.state.step,
        steps=spec.steps,
        revision=served.feed.latest.revision,
        controllers=controllers,
        overruns=served.served.overruns,
        missed_plans=served.served.missed_plans,
        lateness_p99_seconds=served.clock.lateness_p99_seconds(),
        error=served.error,
        notices=served.notices,
        tick_minutes=study.tick_minutes,
        minute=served.latest().minute if served.loop.state.is_open else 0,
        hours_timed_out=served.served.hours_timed_out,
    )


def forecast(loop: Loop, state: State, by_bus: bool) -> pb.GetForecastResponse:
    buses, response = loop.study.system.grid.buses, pb.GetForecastResponse()
    own = np.flatnonzero(buses.in_service & ~buses.auxiliary)
    study, coming_rows = loop.study, loop.planning.forecast(state, state.step)
    seen = observation_of(study, state)
    hours = expected_hours(study, loop.spec.first_hour, state.step, coming_rows, seen)
    factors = study.profile.load_factors(study.system.grid, coming_rows.rows)
    for coming, factor in zip(hours, factors, strict=True):
        load_mva = coming.injections.load_mva.sum(axis=0)
        loads = response.hours.add(
            step=coming.step,
            time=loop.study.profile.time(loop.spec.first_hour + coming.step),
            load_factor=factor,
            load_mw=load_mva.real[buses.in_service].sum(),
        ).loads
        for bus in own if by_bus else ():
            loads[f"load_p:{buses.number[bus]}"] = load_mva[bus].real
            loads[f"load_q:{buses.number[bus]}"] = load_mva[bus].imag
    return response


def advice(
    ids: tuple[str, ...], state: State, settings: Floats, held: Bools
) -> pb.GetAdviceResponse:
    assert state.frame is not None
    response, free = pb.GetAdviceResponse(revision=state.frame.revision), np.flatnonzero(~held)
    for step, setting in enumerate(settings, state.step):
        commands = response.hours.add(step=step).commands
        for k, value in zip(free.tolist(), setting[free].tolist(), strict=True):
            if math.isnan(value):
                commands.add(control=ids[k], follow_schedule=True)
            else:
                commands.add(control=ids[k], set_value=value)
    return response
