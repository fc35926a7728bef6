"""The calls by which controllers act. Each public function runs in the run's job thread."""

import hashlib
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from grpc import StatusCode

from rvsim.loop.events import stuck_at
from rvsim.loop.ledger import Refusal
from rvsim.loop.records import Change, Entry, HourRecord
from rvsim_api.v1 import rvsim_pb2 as pb
from rvsim_services.server import messages, monitoring, requests
from rvsim_services.server.authority import Lease
from rvsim_services.server.jobs import Waiting
from rvsim_services.server.rejections import (
    Rejected,
    controller_name,
    exhausted,
    invalid,
    minute_of_hour,
    quoted,
    within,
)
from rvsim_services.server.run import ServedRun
from rvsim_services.server.sensors import Sample

_ID_LENGTH = 128
_MOST_FAULTS = 1000
ChangeRequest = pb.OperateRequest | pb.SetInjectionsRequest | pb.InjectFaultRequest


def _register(run: ServedRun, name: str) -> None:
    if run.authority.register(name, run.clock.now()):
        run.save()
        run.log("controller registered", controller=name)


def register(run: ServedRun, request: pb.RegisterRequest) -> Waiting[Sample]:
    name = controller_name(request.controller)
    run.check_alive()
    _register(run, name)
    yield from run.open_hour(name)
    run.check_alive()
    return run.feed.latest


def unregister(run: ServedRun, request: pb.UnregisterRequest) -> None:
    name = controller_name(request.controller)
    run.authority.unregister(name)
    run.authority.release(name)
    if not run.served.ended:
        run.relays_pending = True
        run.save()
        run.log("controller left", controller=name)


def step(run: ServedRun, request: pb.StepRequest) -> Waiting[tuple[HourRecord, Sample, bool]]:
    """Wait for the hour to close. Return it, the latest frame, and whether the run is finished."""
    name, loop = controller_name(request.controller), run.loop
    done = request.step if request.HasField("step") else loop.state.step
    if done >= loop.state.step:
        run.check_alive()
    if done > loop.state.step:
        raise invalid(f"step {done} has not opened yet; the open one is {loop.state.step}")
    if not run.served.ended:
        _register(run, name)
    yield from run.open_hour(name)
    if done == loop.state.step and not run.served.ended:
        run.authority.stepped.add(name)
        yield from run.wait(lambda: loop.state.step > done and loop.state.is_open, name)
    hour = run.last_hour if run.last_hour and run.last_hour.step == done else run.store.hour(done)
    if not loop.finished or hour is None:
        run.check_alive()
    assert hour is not None
    return hour, run.feed.latest, loop.finished


def lease(run: ServedRun, request: pb.LeaseRequest) -> pb.LeaseResponse:
    name, authority, now = controller_name(request.controller), run.authority, run.clock.now()
    seconds = within("seconds", request.seconds or 60, 0.1, 1e9)
    wanted = np.flatnonzero(run.points.chosen(request.controls, controls=True)).tolist()
    run.check_alive()
    authority.renew(name, now)
    before = authority.roster.leases.get(name)
    refusals = authority.not_yours(name, wanted, now) if request.controls else []
    if not request.controls:
        authority.release(name)
    elif not refusals:
        authority.lease(name, Lease(frozenset(wanted), seconds), now)
    after = authority.roster.leases.get(name)
    held = [run.points.ids[k] for k in sorted(after.controls)] if after else []
    if after != before:
        run.relays_pending = True
        run.save()
        run.log("lease", controller=name, controls=len(held))
    return pb.LeaseResponse(controls=held, refusals=_refused(run, name, refusals))


def select(run: ServedRun, request: pb.SelectRequest) -> Waiting[pb.SelectResponse]:
    name, loop = controller_name(request.controller), run.loop
    seconds = within("seconds", request.seconds or 10, 0.01, 600)
    minute_of_hour("minute", request.minute)
    if request.cancel and request.commands:
        raise invalid("give commands or cancel, not both")
    commands = (
        {} if request.cancel else requests.by_control(run.points, loop.study, request.commands)
    )
    yield from run.open_hour(name)
    run.check_alive()
    refusals: Sequence[Refusal] = run.authority.not_yours(name, commands, run.clock.now())
    if commands and not refusals:
        system, state = loop.study.system, loop.state
        refusals = loop.components.ledger.submit(
            state.book,
            requests.batch(system, state.book.setting, commands),
            60 * state.step + run.minute(request.minute),
            stuck_at(system, loop.events, state.step),
        ).refusals
    run.authority.select(name, {} if refusals else commands, run.clock.now() + seconds)
    return pb.SelectResponse(accepted=not refusals, refusals=_refused(run, name, refusals))


def operate(run: ServedRun, request: pb.OperateRequest) -> Waiting[pb.Receipt]:
    loop, authority = run.loop, run.authority
    commands = requests.by_control(run.points, loop.study, request.commands)

    def apply(change: Change, minute: float) -> Entry:
        now, revision = run.clock.now(), run.feed.latest.revision
        refusals = authority.not_yours(change.by, commands, now)
        if request.HasField("expected_revision") and request.expected_revision != revision:
            refusals.append(Refusal("", "stale_revision", f"the latest revision is {revision}"))
        if request.selected and not refusals:
            refusals = authority.use_selection(change.by, commands, now)
        if refusals:
            return loop.refuse(change, tuple(refusals), minute)
        batch = requests.batch(loop.study.system, loop.state.book.setting, commands)
        return loop.hold(replace(change, commands=batch), minute)

    return (yield from _apply_once(run, request, apply))


def set_injections(run: ServedRun, request: pb.SetInjectionsRequest) -> Waiting[pb.Receipt]:
    overrides = requests.overrides(run.loop.study.system.grid, request)

    def apply(change: Change, minute: float) -> Entry:
        return run.loop.hold(replace(change, overrides=overrides), minute)

    return (yield from _apply_once(run, request, apply))


def inject_fault(run: ServedRun, request: pb.InjectFaultRequest) -> Waiting[pb.Receipt]:
    loop = run.loop

    def apply(change: Change, minute: float) -> Entry:
        event = requests.event(run.points, loop, request.fault)
        if len(loop.state.events) >= _MOST_FAULTS:
            raise exhausted(f"a run may be given {_MOST_FAULTS} faults")
        entry = loop.hold(replace(change, events=(event,)), minute)
        run.log("fault", controller=change.by, fault=str(event), starts=event.step)
        return entry

    return (yield from _apply_once(run, request, apply))


def _apply_once(
    run: ServedRun, request: ChangeRequest, apply: Callable[[Change, float], Entry]
) -> Waiting[pb.Receipt]:
    """Apply a change in an open hour, unless its id has been answered before."""
    name = controller_name(request.controller)
    minute_of_hour("minute", request.minute)
    if len(request.command_id) > _ID_LENGTH:
        raise invalid(f"command_id may have {_ID_LENGTH} characters")
    request.run_id = ""  # the first run has two names
    content = type(request).__name__.encode() + request.SerializeToString(deterministic=True)
    key = request.command_id and f"{name}/{request.command_id}"
    change = Change(name, key, digest=key and hashlib.sha256(content).hexdigest()[:32])
    yield from run.open_hour(name)
    if key and (entry := run.store.entry(key)):
        if entry.change.digest != change.digest:
            cause = f"command_id {quoted(request.command_id)} was used for a different request"
            raise Rejected(StatusCode.ALREADY_EXISTS, cause)
        return messages.receipt(entry, repeated=True)
    run.check_alive()
    entry = apply(change, run.minute(request.minute))
    run.relays_pending |= not entry.refusals
    _refused(run, name, entry.refusals)
    return messages.receipt(entry)


def _refused(run: ServedRun, name: str, refusals: Sequence[Refusal]) -> list[pb.Refusal]:
    for refusal in refusals:
        monitoring.REFUSALS.labels(refusal.reason).inc()
    if refusals:
        first = refusals[0]
        fields = {"control": first.control, "reason": first.reason, "count": len(refusals)}
        run.log("refused", logging.WARNING, controller=name, **fields)
    return list(map(messages.refusal, refusals))
