"""Drive each gateway through a day with other people's clients: c104, mbpoll and a HELICS federate.

`.ci/run` installs them, and runs this file with pytest.
"""

import json
import math
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path

import c104
import pytest

from rvsim import api
from tests.gateways.gateway import Gateway, broker, federate
from tests.service.serving import Server, scenario, table, until, value

ROOT = Path(__file__).parents[2]
DAY = scenario([round(0.8 - 0.2 * math.cos((hour - 2) * math.pi / 12), 3) for hour in range(24)])


@pytest.fixture(scope="module")
def replay(tmp_path_factory):
    """Return a replay's loss, and each hour's changes as {control: value}."""
    folder = tmp_path_factory.mktemp("replay")
    (folder / "s.toml").write_text(DAY)
    run = api.replay(folder / "s.toml", variant="paper", out=folder / "run", runtime="local")
    assert run.summary["actions"] > 3
    settings = run.schedule.pivot(index="step", columns="device", values="value")
    changes = settings.where(settings != settings.shift())
    return run.hours.loss_mw.tolist(), [row.dropna().to_dict() for _, row in changes.iterrows()]


def assert_losses(run, losses_mw):
    hours = table(run.results("hours.csv")["hours.csv"])
    assert [float(hour["loss_mw"]) for hour in hours] == pytest.approx(losses_mw, rel=1e-5)


@pytest.fixture
def client():
    made = c104.Client(tick_rate_ms=50, command_timeout_ms=60_000)
    yield made
    made.stop()


def connected(client, gateway, types):
    connection = client.add_connection("127.0.0.1", gateway.port, c104.Init.ALL)
    station = connection.add_station(1)
    points = {name: station.add_point(gateway.address[name], kind) for name, kind in types.items()}
    client.start()
    until(lambda: connection.is_connected)
    time.sleep(0.5)
    if connection.is_muted:  # now and then c104 sends no STARTDT of its own accord
        connection.unmute()
    until(lambda: connection.state == c104.ConnectionState.OPEN)
    return points


def commander(client):
    """Return a function that sends a command, and waits for its termination if it is confirmed.

    c104 would take a termination that is still on its way for the next command's refusal.
    """
    ended = []

    def heard(connection: c104.Connection, data: bytes) -> None:
        if len(data) > 8 and 45 <= data[6] <= 64 and data[8] & 0x3F == 10:
            ended.append(data)

    def command(point, wanted):
        before, point.value = len(ended), wanted
        return point.transmit(c104.Cot.ACTIVATION) and until(lambda: len(ended) > before)

    client.connections[0].on_receive_raw(heard)
    return command


def test_c104_sends_a_replays_schedule(server, tmp_path, replay, client):
    run, (losses_mw, hours) = server.new(DAY), replay
    types = dict.fromkeys(hours[0], c104.Type.C_SE_NC_1)
    types |= {"gateway:advance": c104.Type.C_SC_NA_1, "loss": c104.Type.M_ME_TF_1}
    with Gateway("iec104", server.address, run.run_id, tmp_path) as gateway:
        points = connected(client, gateway, types)
        command = commander(client)
        points["vm:2"].command_mode = c104.CommandMode.SELECT_AND_EXECUTE
        for step, changes in enumerate(hours):
            for name, wanted in changes.items():
                assert command(points[name], wanted)
            until(lambda: points["loss"].value == pytest.approx(value(run, "loss"), rel=1e-6))
            assert points["loss"].quality.is_good()
            assert step == 0 or points["loss"].recorded_at.minute == 0
            assert command(points["gateway:advance"], True)
    assert_losses(run, losses_mw)


def test_c104_is_refused_beyond_the_budget(server, tmp_path, client):
    run = server.new(DAY)
    types = {"tap:4-7": c104.Type.C_RC_TA_1, "position:tap:4-7": c104.Type.M_ST_TB_1}
    start = value(run, "position:tap:4-7")
    with Gateway("iec104", server.address, run.run_id, tmp_path, "--time-tags", "all") as gateway:
        tap, position = connected(client, gateway, types).values()
        until(lambda: int(position.value) == start)
        command = commander(client)
        assert [command(tap, c104.Step.LOWER) for _ in range(4)] == [True, True, True, False]
        until(lambda: int(position.value) == start - 3)
    assert value(run, "position:tap:4-7") == start - 3


def mbpoll(*words):
    return subprocess.run(["mbpoll", "-o", "10", *map(str, words)], capture_output=True, text=True)


def polled(done):
    assert done.returncode == 0, done.stderr
    return [float(number) for number in re.findall(r"^\[\d+\]:\s+(\S+)", done.stdout, re.M)]


def test_mbpoll_sends_a_replays_schedule(server, tmp_path, replay):
    run, (losses_mw, hours) = server.new(DAY), replay
    with Gateway("modbus", server.address, run.run_id, tmp_path) as gateway:

        def poll(point, kind, *written):
            where = ("-p", gateway.port, "-r", gateway.address[point])
            return polled(mbpoll("-0", "-1", "-B", *where, "-t", kind, "127.0.0.1", *written))

        for changes, loss_mw in zip(hours, losses_mw, strict=True):
            for name, wanted in changes.items():
                poll(name, "4:float", repr(wanted))
            assert poll("loss", "3:float") == pytest.approx([loss_mw], rel=2e-5)  # as it prints
            poll("gateway:advance", "0", 1)
    assert_losses(run, losses_mw)


def test_the_manuals_first_steps_and_a_spent_budget(server, tmp_path):
    run = server.client()
    run.create_run("ieee14")
    page = (ROOT / "docs" / "gateways.md").read_text()
    with Gateway("modbus", server.address, run.run_id, tmp_path) as gateway:
        lines = re.findall(r"^\$ mbpoll (.*)", page.replace("5020", str(gateway.port)), re.M)
        read, press, *rest = (shlex.split(line, comments=True) for line in lines)
        before, _, after, _, step = (polled(mbpoll(*words)) for words in (read, press, *rest))
        tap = run.points()[0]
        assert after[0] - before[0] == pytest.approx(tap.device.step_value, abs=1e-5)
        assert step == [1]
        down, reason = (
            [new if w == "100" else w for w in words]
            for new, words in (("101", press), ("12", read))
        )
        presses = [mbpoll(*(press if k % 2 else down)) for k in range(tap.device.per_day)]
        assert [done.returncode != 0 for done in presses] == [False] * (len(presses) - 1) + [True]
        assert "failure" in presses[-1].stderr and polled(mbpoll(*reason)) == [1]
    assert value(run, tap.id) == pytest.approx([before, after][tap.device.per_day % 2][0])


def test_a_federate_sends_a_replays_schedule(server, tmp_path, replay):
    run, (losses_mw, hours) = server.new(DAY), replay
    with (
        broker() as address,
        Gateway("helics", server.address, run.run_id, tmp_path, "--broker", address) as gateway,
    ):
        peer = federate(address)
        outputs = {name: peer.register_publication(name, "double") for name in hours[0]}
        for name, output in outputs.items():
            output.add_target(f"rvsim/set/{name}")
        peer.enter_executing_mode()
        for step, changes in enumerate(hours):
            for name, wanted in changes.items():
                outputs[name].publish(wanted)
            assert peer.request_time(3600 * (step + 1)) == 3600 * (step + 1)
        peer.disconnect()
        assert gateway.process.wait(60) == 0
    assert_losses(run, losses_mw)


def test_the_example_couples_two_grids(tmp_path):
    example = ROOT / "examples" / "helics"
    points = (example / "points.csv").read_text()
    with (
        Server(tmp_path, example / "transmission.toml") as server,
        broker() as address,
        Gateway("helics", server.address, "", tmp_path, "--broker", address, points=points) as gate,
    ):
        feeder = [sys.executable, example / "feeder.py", address, "1"]
        lines = subprocess.run(
            feeder, capture_output=True, text=True, check=True
        ).stdout.splitlines()
        assert gate.process.wait(120) == 0
    assert len(lines) == 4 and json.loads((server.out / "summary.json").read_text())["finished"]
    # The last quarter's exchange still stands at the end of its hour, which pandapower solves anew.
    _, vm_pu, _, p_mw, _ = lines[-1].split()
    run = api.Run(server.out)
    assert run.verify() == []
    assert run.vm_pu.loc[0, 4] == pytest.approx(float(vm_pu), abs=2e-5)
    net = run.to_pandapower(0)
    assert net.load.p_mw[net.load.bus == 4].sum() == pytest.approx(float(p_mw), abs=2e-3)
