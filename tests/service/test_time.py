import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from rvsim_api import pb
from tests.service.serving import rejected, scenario, until, up, value


def test_an_hour_closes_when_everybody_has_stepped(server):
    a = server.new()
    b = server.beside(a)
    assert a.run().state == pb.RUN_STATE_WAITING
    b.register()
    with ThreadPoolExecutor(1) as pool:
        for step, release in enumerate([b.step, b.unregister]):
            waiting = pool.submit(a.step)
            until(lambda: any(controller.stepped for controller in b.run().controllers))
            assert b.operate(up("shunt:9")).step == step and not waiting.done()
            release()
            assert (waiting.result().closed.actions, waiting.result().frame.step) == (1, step + 1)
    assert a.step(step=0).closed.step == 0  # a retry closes nothing
    assert (a.run().step, a.run().state) == (2, pb.RUN_STATE_RUNNING)


def test_the_silent_time_out_and_then_the_run_waits_again(server):
    a = server.new(step_timeout_seconds=0.05, paused=True)
    a.register()
    a.lease("shunt:9")
    a.resume()
    until(lambda: a.run().step == 1)
    time.sleep(0.2)
    run = a.run()
    assert (run.step, run.state, list(run.controllers)) == (1, pb.RUN_STATE_WAITING, [])
    until(lambda: [e for e in server.logged("controller timed out") if e["run"] == a.run_id])
    assert a.step(step=0).frame.step == 1


def test_a_paused_run_takes_commands_but_closes_no_hour(server):
    a = server.new()
    assert a.pause().state == pb.RUN_STATE_PAUSED
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(a.step)
        until(lambda: any(controller.stepped for controller in a.run().controllers))
        assert a.operate(up("shunt:9")).step == 0 and not waiting.done()
        a.resume()
        assert waiting.result().frame.step == 1


def test_a_stopped_run_keeps_its_hours_and_takes_no_more(server):
    a = server.new()
    a.step()
    receipt = a.operate(up("shunt:9"), command_id="x")
    server.beside(a).register()
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(a.step)
        until(lambda: any(controller.stepped for controller in a.run().controllers))
        assert a.stop().state == a.stop().state == pb.RUN_STATE_STOPPED
        with rejected("FAILED_PRECONDITION", "stopped"):
            waiting.result()
    for call in (a.step, a.register, a.resume, a.forecast, lambda: a.operate(up("shunt:9"))):
        with rejected("FAILED_PRECONDITION", "stopped"):
            call()
    assert a.operate(up("shunt:9"), command_id="x").revision == receipt.revision
    files = a.results()
    assert json.loads(files["summary.json"])["steps"] == 1 and value(a, "shunt:9") == 5
    assert files == {name: (server.out / a.run_id / name).read_bytes() for name in files}


def test_real_time_needs_no_controller_and_never_runs_early(server):
    a = server.new(days=2, speed=3600 / 0.05, paused=True)
    stream = a.subscribe("loss")
    next(stream), next(stream)
    server.beside(a, "silent").register()
    began = time.monotonic()
    a.resume()
    for step, item in enumerate(stream, 1):
        assert item.changes.step == step and time.monotonic() - began >= 0.05 * step
    assert step == 7 and a.run().state == pb.RUN_STATE_FINISHED
    assert a.step(step=7).finished


def test_real_time_stamps_commands_and_stands_still_when_paused(server):
    a = server.new(speed=6)
    a.operate(up("shunt:9"), minute=59)
    with rejected("FAILED_PRECONDITION", "pause"):
        a.results()
    a.pause()
    a.operate(up("shunt:9"))
    minute = a.read().minute
    a.operate(up("shunt:9"))
    assert 0 < minute == a.read().minute < 59


def test_a_clock_that_is_too_fast_counts_overruns_and_waits_for_no_plan(server):
    overruns = server.metric("rvsim_overruns_total")
    a = server.new(scenario(), days=3, speed=3.6e9, method="three-stage")
    run = until(lambda: (run := a.run()).state == pb.RUN_STATE_FINISHED and run)
    summary = json.loads(a.results("summary.json")["summary.json"])
    assert run.step == 12 and run.overruns == 11 and run.lateness_p99_seconds > 0
    assert summary["optimiser_failures"] == run.missed_plans > 0
    assert server.metric("rvsim_overruns_total") >= overruns + 11
    assert server.metric("rvsim_tick_lateness_seconds_count") >= 12
    fixed = server.new(days=4)
    loss_mwh = sum(fixed.step().closed.loss_mw for _ in range(12))
    assert summary["loss_mwh"] < loss_mwh  # the first plan stood
    assert summary["loss_mwh"] == pytest.approx(loss_mwh, rel=0.25)
