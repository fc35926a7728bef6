"""The calls by which controllers take part and pass time. Each runs in the run's job thread."""

import logging
from collections.abc import Sequence

import numpy as np

from rvsim.loop.ledger import Refusal
from rvsim.plant.sensors import Sample
from rvsim.results.commands import note_registered
from rvsim_api.v1 import rvsim_pb2 as pb
from rvsim_services.server import messages, monitoring
from rvsim_services.server.authority import Lease
from rvsim_services.server.jobs import Waiting
from rvsim_services.server.rejections import controller_name, invalid, minute_of_hour, within
from rvsim_services.server.run import ServedRun


def _register(run: ServedRun, name: str) -> None:
    if run.authority.register(name):
        note_registered(run.store, name)
        run.save()
        run.log("controller registered", controller=name)


def register(
    run: ServedRun, request: pb.RegisterRequest
) -> Waiting[tuple[pb.RegisterResponse, Sample]]:
    name = controller_name(request.controller)
    run.check_alive()
    _register(run, name)
    yield from run.wait_for_open_hour()
    run.check_alive()
    return pb.RegisterResponse(), run.latest()


def unregister(run: ServedRun, request: pb.UnregisterRequest) -> None:
    name = controller_name(request.controller)
    run.authority.unregister(name)
    run.authority.release(name)
    run.barrier.withdraw(name)
    if not run.served.ended:
        run.relays_pending = True
        run.save()
        run.log("controller left", controller=name)


def step(run: ServedRun, request: pb.StepRequest) -> Waiting[tuple[pb.StepResponse, Sample]]:
    """Wait until the hour has closed and the next is open."""
    name, loop = controller_name(request.controller), run.loop
    done = run.named_step(request)
    if done == loop.state.step:
        run.check_alive()
    if not run.served.ended:
        _register(run, name)
    yield from run.wait_for_open_hour()
    if done == loop.state.step and not run.served.ended:
        run.barrier.grant(name, 60)
        yield from run.wait(lambda: loop.state.step > done and loop.state.is_open)
    hour = run.last_hour if run.last_hour and run.last_hour.step == done else run.store.hour(done)
    if not loop.finished or hour is None:
        run.check_alive()
    assert hour is not None
    return pb.StepResponse(closed=messages.hour(hour), finished=loop.finished), run.feed.latest


def advance(
    run: ServedRun, request: pb.AdvanceRequest
) -> Waiting[tuple[pb.AdvanceResponse, Sample]]:
    """Wait for a minute of the open hour."""
    name, loop = controller_name(request.controller), run.loop
    step, minute = run.named_step(request), minute_of_hour("minute", request.minute)
    run.check_alive()
    if not run.clock.real_time and (cause := run.passed(step, minute)):
        raise invalid(cause)
    _register(run, name)
    if not run.clock.real_time and name not in run.served.roster.advancing:
        run.served.roster.advancing.add(name)
        run.save()
    yield from run.wait_for_open_hour()
    if step == loop.state.step and not run.served.ended:
        run.barrier.grant(name, minute)
    yield from run.wait(
        lambda: loop.state.is_open and (loop.state.step, loop.minute) >= (step, minute),
    )
    if not loop.finished:
        run.check_alive()
    return pb.AdvanceResponse(finished=loop.finished), run.latest()


def lease(run: ServedRun, request: pb.LeaseRequest) -> pb.LeaseResponse:
    name, authority = controller_name(request.controller), run.authority
    seconds = within("seconds", request.seconds or 60, 0.1, 1e9)
    wanted = np.flatnonzero(run.points.chosen(request.controls, controls=True)).tolist()
    run.check_alive()
    before = authority.roster.leases.get(name), authority.has_lapsed(name)
    refusals = authority.not_yours(name, wanted) if request.controls else []
    if not request.controls:
        authority.release(name)
    elif not refusals:
        authority.lease(name, Lease(frozenset(wanted), seconds))
    held = authority.leased_ids(name)
    if (authority.roster.leases.get(name), authority.has_lapsed(name)) != before:
        run.relays_pending = True
        run.save()
        run.log("lease", controller=name, controls=len(held))
    refused = report_refusals(run, name, refusals)
    return pb.LeaseResponse(controls=held, refusals=refused, lease_lapsed=before[1])


def report_refusals(run: ServedRun, name: str, refusals: Sequence[Refusal]) -> list[pb.Refusal]:
    """Count and log refusals, and return them as messages."""
    for refusal in refusals:
        monitoring.REFUSALS.labels(refusal.reason).inc()
    if refusals:
        first = refusals[0]
        fields = {"control": first.control, "reason": first.reason, "count": len(refusals)}
        run.log("refused", logging.WARNING, controller=name, **fields)
    return list(map(messages.refusal, refusals))
