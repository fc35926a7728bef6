"""Real processes are killed, and started again on the same folder."""

import json
import random
import resource
import threading

import grpc
import psutil
import pytest

from rvsim_api import pb
from tests.commands import rvsim
from tests.service.serving import (
    DEVICES,
    Server,
    down,
    reasons,
    rejected,
    scenario,
    to,
    until,
    up,
    value,
    values,
)

COMMAND = ("s.toml", "--days", 100, "--max-rate", 10**6)


def script():
    """Five commands and then a Step, for ever, each safe to send again."""
    rng, number = random.Random(0), 0
    while True:
        for _ in range(5):
            batch = [rng.choice([up, down])(rng.choice(DEVICES)), to("vm:2", rng.uniform(1, 1.05))]
            yield batch, str(number)
            number += 1
        yield None, number // 5 - 1


def send(client, batch, name):
    if batch is None:
        return client.step("loss", step=name).closed
    receipt = client.operate(*batch, command_id=name)
    receipt.repeated = False
    return receipt


def test_after_sigkill_every_confirmed_command_is_there(server, tmp_path):
    """An undisturbed run gets the same script, and must give the same answers throughout."""
    rng, moves, confirmed = random.Random(1), script(), []
    twin, move = server.new(days=100), next(moves)
    for life in range(4):
        with Server(tmp_path, *(COMMAND if life % 2 == 0 else COMMAND[3:])) as victim:
            a = victim.client()
            for earlier, answer in confirmed[-12:]:
                assert send(a, *earlier) == answer
            survived = a.read()
            unconfirmed_was_lost = survived == twin.read()
            expected = send(twin, *move)
            assert unconfirmed_was_lost or survived == twin.read()

            killer, countdown = threading.Timer(0.01 * rng.random(), victim.kill), rng.randrange(40)
            with pytest.raises(grpc.RpcError):
                while True:
                    answer = send(a, *move)
                    assert answer == (expected or send(twin, *move))
                    confirmed.append((move, answer))
                    move, expected = next(moves), None
                    if (countdown := countdown - 1) == -1:
                        killer.start()
            killer.join()
    assert any(move[0] and "BUDGET_SPENT" in reasons(answer) for move, answer in confirmed)


def test_sigterm_writes_results_and_a_restart_has_every_run_and_lease(tmp_path):
    with Server(tmp_path, "s.toml") as server:
        a, second, stopped = server.client(), server.new(paused=True, speed=7), server.new()
        stopped.stop()
        a.lease("shunt:9")
        a.step()
        a.operate(up("shunt:9"))
        a.set_injections(pb.Injection(bus=4, quantity=pb.QUANTITY_LOAD_MW, value=1), lasting=True)
        runs, frame, stream = a.runs(), a.read(), a.subscribe()
        next(stream), next(stream)
        two = rvsim("serve", "--out", server.out, "--listen", 0, "--runtime", "local", status=2)
        assert "another rvsim is writing" in two.stderr
        server.terminate()
        with rejected("UNAVAILABLE"):
            next(stream)
    assert json.loads((server.out / "summary.json").read_text())["steps"] == 1
    assert (server.out / second.run_id / "summary.json").exists()

    words = ("--out", "out", "--listen", 0, "--runtime", "local", "--days", 2)
    assert "other settings" in rvsim("serve", "s.toml", *words, cwd=tmp_path, status=2).stderr
    with Server(tmp_path, "--metrics", 0) as server:
        a = server.client()
        assert a.runs() == runs and a.read() == frame
        assert server.metric("rvsim_restarts_total", part="run") == 2
        assert reasons(server.client("b").operate(up("shunt:9"))) == ["NOT_YOURS"]
        resumed = a.subscribe(after_revision=frame.revision)
        assert values(a.step().frame)["load_p:4"] == 1
        assert next(resumed).changes.revision == frame.revision + 1
        assert server.new().run_id == "run-4"


def test_a_disk_that_takes_no_more_pauses_the_run_and_loses_nothing(tmp_path):
    with Server(tmp_path, "s.toml") as server:
        a, process = server.client(), psutil.Process(server.process.pid)
        a.register()
        a.operate(up("shunt:9"))
        usual = process.rlimit(resource.RLIMIT_FSIZE)
        process.rlimit(
            resource.RLIMIT_FSIZE, ((server.out / "run.sqlite-wal").stat().st_size, usual[1])
        )
        with rejected("UNAVAILABLE", "disk is full"):
            a.operate(up("shunt:9"), command_id="x")
        with rejected("UNAVAILABLE", "disk is full"):
            a.step(step=0)
        assert a.run().state == pb.RUN_STATE_PAUSED and "disk is full" in a.run().error
        assert value(a, "shunt:9") == 5
        process.rlimit(resource.RLIMIT_FSIZE, usual)
        a.resume()
        assert a.step(step=0).closed.actions == 1
        assert not a.operate(up("shunt:9"), command_id="x").repeated


def test_on_ray_a_served_run_outlives_its_actors(server, tmp_path):
    (tmp_path / "s.toml").write_text(scenario([0.8, 1.0, 0.9]))
    words = ("s.toml", "--method", "three-stage", "--workers", 1, "--metrics", 0)
    twin = server.new(scenario([0.8, 1.0, 0.9]), method="three-stage")
    with Server(tmp_path, *words, runtime="ray") as on_ray:
        a = on_ray.client()
        assert a.register() == twin.register()
        family = psutil.Process(on_ray.process.pid).children(recursive=True)
        actors = [process for process in family if process.name().startswith("ray::_Host")]
        assert len(actors) == 4
        for actor in actors:
            actor.kill()
        assert a.operate(to("vm:2", 1.04)) == twin.operate(to("vm:2", 1.04))
        for _ in range(2):  # the next hour's forecast may have been made before the kill
            assert a.step() == twin.step()
        for part in ("grid", "budget", "forecaster", "three-stage"):
            assert on_ray.metric("rvsim_restarts_total", part=part) == 1
        assert on_ray.metric("rvsim_solve_seconds_count", work="plan") == 3
        on_ray.terminate()
        until(lambda: not any(p.is_running() and p.status() != "zombie" for p in family))
    assert json.loads((on_ray.out / "summary.json").read_text())["steps"] == 2
