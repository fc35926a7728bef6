"""Time within the hour over gRPC: barriers, named steps, the running clock and signs of life."""

import json
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from rvsim_api import pb
from tests.commands import rvsim
from tests.service.serving import (
    Server,
    reasons,
    rejected,
    scenario,
    table,
    to,
    until,
    up,
    value,
    values,
)

QUARTERS = scenario(more="[time]\ntick_minutes = 15")


def load_14(mw=None):
    return pb.Injection(bus=14, quantity=pb.QUANTITY_LOAD_MW, value=mw)


def test_a_sag_that_ends_before_the_hour_does_is_recorded(server):
    a = server.new(
        scenario(more="[generators]\nq_min_mvar = { 1 = -200 }\nq_max_mvar = { 1 = 200 }")
    )
    usual_mw = value(a, "loss")
    a.set_injections(load_14(110))
    sag = values(a.read("loss", "voltage:14"))
    assert a.set_injections(load_14(), minute=59.9).minute == 59.9
    hour = a.step().closed
    assert hour.loss_mw == pytest.approx((59.9 * sag["loss"] + 0.1 * usual_mw) / 60, rel=1e-9)
    assert hour.vm_min_pu == sag["voltage:14"] < 0.9 and hour.violation_minutes == 59.9
    assert hour.status == pb.HOUR_STATUS_VIOLATION and "for 59.9 of 60 minutes" in hour.note


def test_each_tick_is_a_frame_with_fresh_noise(server):
    noise = '\n[[events]]\nkind = "sensor_noise"\nstep = 0\npoints = "unserved"\ndeviation = 1'
    a = server.new(QUARTERS + noise)
    stream = a.subscribe("loss", "unserved")
    frames = [next(stream).snapshot]
    next(stream)
    assert a.operate(to("vm:2", 1.045), minute=20).revision == 3  # after the tick at 15
    a.step()
    frames += [next(stream).changes for _ in range(5)]
    assert [(f.step, f.minute) for f in frames] == [(0, m) for m in (0, 15, 20, 30, 45)] + [(1, 0)]
    assert len({values(frame)["unserved"] for frame in frames}) == 6
    ticks = table(a.results("ticks.csv")["ticks.csv"])
    shown = [values(frames[k])["loss"] for k in (0, 1, 3, 4)]
    assert [float(tick["loss_mw"]) for tick in ticks] == pytest.approx(shown)
    assert a.run().tick_minutes == 15


def test_advance_is_a_barrier(server):
    a = server.new(QUARTERS)
    b = server.beside(a)
    b.advance(0)
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(a.advance, 40, "loss")
        until(lambda: len(b.run().controllers) == 2)
        assert b.advance(10).frame.minute == 10 and not waiting.done()
        assert b.operate(up("shunt:9"), step=0, minute=25).minute == 25
        assert reasons(b.operate(up("shunt:9"), minute=41)) == ["TOO_EARLY"]
        stepping = threading.Thread(target=b.step)
        stepping.start()
        assert waiting.result().frame.minute == 40
    assert a.advance(40, "loss", step=0) == waiting.result()  # a retry
    assert a.step().closed.actions == 1
    stepping.join()


def test_a_time_that_has_passed_is_refused_if_it_is_named(server):
    a = server.new()
    b = server.beside(a)
    a.step()
    a.operate(up("shunt:9"), minute=59)
    before = a.read()
    fault = pb.Fault(kind=pb.FAULT_KIND_STUCK_DEVICE, target="tap:4-7")
    for answer in (
        b.operate(up("tap:4-7"), step=1),
        b.operate(up("tap:4-7"), step=0, minute=59.5),
        b.select(up("tap:4-7"), step=1, minute=58),
        b.set_injections(load_14(1), step=1),
        b.inject_fault(fault, step=0),
    ):
        assert (
            reasons(answer) == ["TOO_LATE"] and "minute 59 of step 1" in answer.refusals[0].detail
        )
    fault.minute = 30
    for call, words in (
        (lambda: b.advance(30), "minute 30 has passed"),
        (lambda: b.advance(59.5, step=0), "step 0 has passed"),
        (lambda: b.advance(60), "under 60"),
        (lambda: b.operate(up("tap:4-7"), step=2), "not opened"),
        (lambda: b.inject_fault(fault), "fault.minute 30 has passed"),
    ):
        with rejected("INVALID_ARGUMENT", words):
            call()
    assert a.read() == before and [c.name for c in a.run().controllers] == ["a"]
    unnamed = b.operate(up("tap:4-7"))
    assert (unnamed.accepted, unnamed.step, unnamed.minute) == (True, 1, 59)


def test_a_fault_at_a_minute_and_a_delay_of_seconds(server):
    a = server.new()
    a.inject_fault(pb.Fault(kind=pb.FAULT_KIND_TELEMETRY_DELAY, target="load_p:*", delay_seconds=6))
    a.inject_fault(pb.Fault(kind=pb.FAULT_KIND_LOAD_STEP, amount=2, minute=10, minutes=5))
    shown = [values(a.advance(m).frame)["load_p:14"] for m in (10.05, 10.1, 15.05, 15.1)]
    assert shown == pytest.approx([0.7 * 14.9 * factor for factor in (1, 2, 2, 1)])


def test_the_clock_plays_ticks_and_delivers_late_updates(server):
    late = '\n[[events]]\nkind = "telemetry_delay"\nstep = 0\npoints = "loss"\ndelay_seconds = 30'
    a = server.new(
        scenario([0.8, 1.0], more="[time]\ntick_minutes = 30" + late), paused=True, speed=9000
    )
    stream = a.subscribe("loss")
    next(stream), next(stream)
    began, seen = time.monotonic(), []
    a.resume()
    for item in stream:
        frame = item.changes
        assert time.monotonic() - began >= (60 * frame.step + frame.minute) * 60 / 9000
        seen.append((frame.step, frame.minute, values(frame).get("loss")))
    assert [at[:2] for at in seen] == [(h, m) for h in (0, 1) for m in (0, 0.5, 30, 30.5)][1:]
    true_mw = [float(tick["loss_mw"]) for tick in table(a.results()["ticks.csv"])]
    assert [at[2] for at in seen[::2]] == pytest.approx(true_mw)
    assert [at[2] for at in seen[1::2]] == [None] * 3


def test_in_real_time_a_frame_carries_the_present_minute(server):
    a = server.new(speed=6)
    first = a.read("loss")
    assert until(lambda: a.read("loss").minute > first.minute)
    assert 59 > a.advance(first.minute + 0.02).frame.minute >= first.minute + 0.02
    assert a.operate(up("shunt:9"), step=0).minute > first.minute


def test_after_a_restart_the_clock_goes_on_from_the_last_tick(tmp_path):
    (tmp_path / "s.toml").write_text(scenario(more="[time]\ntick_minutes = 1"))
    with Server(tmp_path, "s.toml", "--speed", 300) as server:
        a = server.client()
        a.advance(3)
        a.pause()
        frame = a.read()
    with Server(tmp_path) as server:
        again = server.client().read()
    assert (again.revision, again.measurements) == (frame.revision, frame.measurements)
    assert again.minute == pytest.approx(int(frame.minute), abs=1e-6)


def test_a_run_with_ticks_is_identical_after_sigkill_within_hours(server, tmp_path):
    toml = QUARTERS + "\n[method.local]\ndelay_seconds = 200"
    (tmp_path / "s.toml").write_text(toml)
    rng, moves = random.Random(0), []
    for step in range(4):
        for minute in sorted(rng.uniform(0, 59) for _ in range(4)):
            when = {"step": step, "minute": minute}
            moves += [
                ("advance", (), when),
                (
                    "set_injections",
                    [load_14(rng.uniform(0, 60))],
                    when | {"command_id": str(minute)},
                ),
            ]
        moves.append(("step", (), {"step": step}))
    twin = server.new(toml, method="local")
    for name, arguments, fields in moves:
        getattr(twin, name)(*arguments, **fields)
    for countdown in (rng.randrange(3, 9), rng.randrange(3, 9), None):
        with Server(tmp_path, "s.toml", "--method", "local") as victim:
            a, killer = victim.client(), threading.Timer(0.004 * rng.random(), victim.kill)
            try:
                for number, (name, arguments, fields) in enumerate(list(moves)):
                    if number == countdown:
                        killer.start()
                    elif countdown and number == countdown + 4:
                        killer.join()
                    getattr(a, name)(*arguments, **fields)
                    del moves[0]
            except grpc.RpcError:
                killer.join()
    expected = twin.results()
    assert not moves and json.loads(expected["summary.json"])["actions"] > 0
    rvsim("rerun", victim.out, "--out", tmp_path / "again")
    for folder in (victim.out, tmp_path / "again"):
        for name in ("ticks.csv", "hours.csv", "schedule.csv"):
            assert (folder / name).read_bytes() == expected[name]


def test_a_busy_controller_keeps_its_place_until_the_hour_times_out(server):
    """The step time-out passes several times over, but never between two calls."""

    def kept_busy(call, seconds):
        """Return the run, or None if the machine held a call up for as long as the time-out."""
        a = server.new(
            step_timeout_seconds=seconds, hour_timeout_seconds=2.5 * seconds, paused=True
        )
        a.register()
        a.lease("vm:2", seconds=seconds)
        times = [time.monotonic()] * 2
        a.resume()
        while not a.run().step:
            call(a)
            times.append(time.monotonic())
            time.sleep(seconds / 20)
        run = a.pause()
        times.append(time.monotonic())
        if max(after - before for before, after in zip(times, times[2:], strict=False)) >= seconds:
            return None
        assert times[-1] - times[0] >= 2.5 * seconds
        return run

    for call in (lambda a: a.operate(to("vm:2", 1.04)), lambda a: a.read("loss")):
        run = next(filter(None, (kept_busy(call, seconds) for seconds in (0.3, 1.5, 8, 40))))
        assert run.hours_timed_out == 1
        assert [(c.registered, c.leased) for c in run.controllers] == [(True, ["vm:2"])]


def test_a_controller_learns_that_its_lease_has_lapsed(server):
    a = server.new()
    a.lease("shunt:9", seconds=0.1)
    until(lambda: not a.run().controllers)
    assert a.operate(up("shunt:9")).lease_lapsed and a.step().lease_lapsed
    assert a.advance(1).lease_lapsed and not server.beside(a).operate(up("shunt:9")).lease_lapsed
    assert a.lease("shunt:9").lease_lapsed
    assert not a.operate(up("shunt:9")).lease_lapsed


def test_a_controller_holds_a_selection_on_each_of_several_devices(server):
    a = server.new()
    b = server.beside(a)
    for control in ("shunt:9", "tap:4-7", "tap:5-6"):
        assert a.select(up(control), seconds=600).accepted
    assert reasons(a.select(up("shunt:14", 99))) == ["OUT_OF_RANGE"]
    b.deselect("*")
    a.deselect("tap:5-6")
    assert reasons(b.operate(up("shunt:9"), up("tap:4-7"), up("tap:5-6"))) == ["NOT_YOURS"] * 2
    assert a.operate(up("shunt:9"), selected=True).accepted
    assert a.operate(up("tap:4-7"), selected=True).accepted
    assert reasons(a.operate(up("tap:5-6"), selected=True)) == ["NOT_SELECTED"]
