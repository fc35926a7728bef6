"""The calls that change the grid: commands, injections and faults. Each runs in the job thread."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from grpc import StatusCode

from rvsim.loop.ledger import Commands, Refusal
from rvsim.loop.records import Change, Entry
from rvsim_api.v1 import rvsim_pb2 as pb
from rvsim_services.server import messages, requests
from rvsim_services.server.control import report_refusals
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

_ID_LENGTH = 128
_MOST_FAULTS = 1000
ChangeRequest = pb.OperateRequest | pb.SetInjectionsRequest | pb.InjectFaultRequest


def select(run: ServedRun, request: pb.SelectRequest) -> Waiting[pb.SelectResponse]:
    name, loop, authority = controller_name(request.controller), run.loop, run.authority
    seconds = within("seconds", request.seconds or 10, 0.01, 600)
    minute_of_hour("minute", request.minute)
    if request.cancel or request.cancel_controls:
        if request.commands:
            raise invalid("give commands or cancel, not both")
        cancelled = run.points.chosen(request.cancel_controls, controls=True)
        run.check_alive()
        authority.deselect(name, np.flatnonzero(cancelled).tolist())
        return pb.SelectResponse(accepted=True, lease_lapsed=authority.has_lapsed(name))
    commands = requests.by_control(run.points, loop.study, request.commands)
    yield from run.wait_for_open_hour()
    run.check_alive()
    refusals: Sequence[Refusal] = _untimely(run, request) or authority.not_yours(name, commands)
    if not refusals:
        batch = requests.batch(loop.study.system, loop.state.ledger.setting, commands)
        refusals = loop.check(batch, run.minute(request.minute)).refusals
    if refusals:
        authority.deselect(name, commands)
    else:
        authority.select(name, commands, seconds)
    return pb.SelectResponse(
        accepted=not refusals,
        refusals=report_refusals(run, name, refusals),
        lease_lapsed=authority.has_lapsed(name),
    )


def operate(run: ServedRun, request: pb.OperateRequest) -> Waiting[pb.Receipt]:
    loop, authority = run.loop, run.authority
    commands = requests.by_control(run.points, loop.study, request.commands)

    def apply(change: Change, minute: float) -> Entry:
        revision, refusals = run.feed.latest.revision, authority.not_yours(change.by, commands)
        if request.HasField("expected_revision") and request.expected_revision != revision:
            refusals.append(Refusal("", "stale_revision", f"the latest revision is {revision}"))
        if request.selected and not refusals:
            refusals = authority.use_selections(change.by, commands)
        if refusals:
            return loop.refuse(change, refusals, minute)
        return loop.apply(change, minute)

    def batch() -> Commands:
        return requests.batch(loop.study.system, loop.state.ledger.setting, commands)

    return (yield from _apply_once(run, request, apply, batch))


def set_injections(run: ServedRun, request: pb.SetInjectionsRequest) -> Waiting[pb.Receipt]:
    overrides = requests.overrides(run.loop.study.system.grid, request)

    def apply(change: Change, minute: float) -> Entry:
        return run.loop.apply(replace(change, overrides=overrides), minute)

    return (yield from _apply_once(run, request, apply))


def inject_fault(run: ServedRun, request: pb.InjectFaultRequest) -> Waiting[pb.Receipt]:
    loop = run.loop

    def apply(change: Change, minute: float) -> Entry:
        event = requests.event(run.points, loop, request.fault, minute)
        if len(loop.state.events) >= _MOST_FAULTS:
            raise exhausted(f"a run may be given {_MOST_FAULTS} faults")
        entry = loop.apply(replace(change, events=(event,)), minute)
        run.log("fault", controller=change.by, fault=str(event), starts=event.step)
        return entry

    return (yield from _apply_once(run, request, apply))


def _untimely(run: ServedRun, request: ChangeRequest | pb.SelectRequest) -> list[Refusal]:
    """Refuse a request whose named time has passed, or that would carry time past a barrier."""
    minute, lock_step = request.minute, not run.clock.real_time
    passed = run.passed(run.named_step(request), minute if lock_step else 60)
    if passed and request.HasField("step"):
        return [Refusal("", "too_late", passed)]
    if minute > run.loop.minute and (
        others := run.barrier.holding_back(request.controller, minute)
    ):
        cause = f"{', '.join(others)} has not advanced to minute {minute:g}; call Advance first"
        return [Refusal("", "too_early", cause)]
    return []


def _apply_once(
    run: ServedRun,
    request: ChangeRequest,
    apply: Callable[[Change, float], Entry],
    orders: Callable[[], Commands | None] = lambda: None,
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
    yield from run.wait_for_open_hour()
    if key and (entry := run.store.entry(key)):
        if entry.change.digest != change.digest:
            cause = f"command_id {quoted(request.command_id)} was used for a different request"
            raise Rejected(StatusCode.ALREADY_EXISTS, cause)
        return messages.receipt(entry, run.authority.has_lapsed(name), repeated=True)
    run.check_alive()
    minute, untimely = run.minute(request.minute), _untimely(run, request)
    change = replace(change, commands=orders())
    entry = run.loop.refuse(change, untimely, minute) if untimely else apply(change, minute)
    run.relays_pending |= not entry.refusals
    report_refusals(run, name, entry.refusals)
    return messages.receipt(entry, run.authority.has_lapsed(name))
