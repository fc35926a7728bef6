"""The IEC 60870-5-104 gateway, against the same run seen over gRPC."""

import random
import struct
import time
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from rvsim_api import pb
from tests.gateways.gateway import HIGHER, LOWER, SELECT, Gateway, Master, listening_hosts
from tests.service.serving import scenario, to, until, value, values

INVALID, BLOCKED = 0x80, 0x10

PROTOCOL = "iec104"


def test_an_interrogation_and_a_read(served):
    run, gateway = served
    master = Master(gateway)
    master.interrogate()
    assert listening_hosts(gateway.process.pid) == {"127.0.0.1"}
    for point, expected in values(run.read()).items():
        kind = {"position": 5, "closed": 1, "running": 1}.get(point.partition(":")[0], 13)
        assert master[point][:2] == (kind, 20) and master[point].quality == 0
        assert master[point].value == pytest.approx(expected, rel=1e-7)
    master.send(102, "loss", cause=5)
    master.until(lambda: master["loss"].cause == 5)


def test_commands_and_a_spent_budget(served):
    run, gateway = served
    master, other = Master(gateway), Master(gateway)
    start = value(run, "position:tap:4-7")
    assert master.step("tap:4-7", LOWER)
    assert master["position:tap:4-7"][:2] == (32, 3)
    assert master["position:tap:4-7"].value == start - 1
    assert master.set("tap:4-7", 1.05)
    assert master.command(49, "tap:4-7", struct.pack("<hB", round(start) + 1, 0))
    assert not master.step("tap:4-7", HIGHER) and not master.step("tap:4-7", HIGHER | SELECT)
    assert not master.set("vm:2", 2) and not master.step("vm:2", HIGHER)
    assert not master.step("tap:5-6", 3)
    assert value(run, "tap:4-7") == pytest.approx(1.025) and value(run, "tap:5-6") == 1
    refusal = gateway.address["gateway:refusal"]
    other.until(lambda: refusal in other.latest)
    assert other["gateway:refusal"].value == pb.REFUSAL_REASON_BUDGET_SPENT
    assert other["budget:tap:4-7"].value == 0


def test_select_before_operate(served):
    run, gateway = served
    master, other = Master(gateway), Master(gateway)
    assert master.set("vm:2", 1.02, SELECT) and master.set("vm:3", 1.0, SELECT)
    assert value(run, "vm:2") != pytest.approx(1.02)
    assert not other.set("vm:2", 1.02) and not other.set("vm:2", 1.02, SELECT)
    assert not run.operate(to("vm:2", 1.01)).accepted
    assert master.set("vm:2", 1.02) and value(run, "vm:2") == pytest.approx(1.02)
    assert not master.set("vm:3", 1.03)  # not the value that was selected
    assert master.set("vm:3", 1.0, SELECT)
    master.send(50, "vm:3", struct.pack("<fB", 1.0, SELECT), cause=8)
    assert master.answer()[:3] == (50, 9, False)
    assert other.set("vm:3", 1.02, SELECT)
    other.socket.close()
    until(lambda: master.set("vm:3", 1.015))


def test_bad_masters_disturb_nobody(served):
    run, gateway = served
    master, before, chance = Master(gateway), run.read().revision, random.Random(0)
    deaf = Master(gateway)
    for _ in range(50):
        deaf.send(100, 0, b"\x14")
    broken = gateway.connect()
    broken.sendall(b"GET / HTTP/1.1\r\n\r\n")
    assert broken.recv(10) == b""
    for kind, point, element, cause, answer in (
        (47, 9999, b"\2", 6, 47),
        (50, "voltage:4", bytes(5), 6, 47),
        (47, "tap:5-6", b"\2", 3, 45),
        (47, "tap:5-6", b"\2\2", 6, 44),
        (120, "tap:5-6", b"\2", 6, 44),
        (47, "tap:5-6", b"\2", 0x86, 7),  # a test
    ):
        master.send(kind, point, element, cause)
        assert master.answer()[:3] == (kind, answer, True)
    elsewhere = Master(gateway, common_address=2)
    elsewhere.send(47, "tap:5-6", b"\2")
    assert elsewhere.answer()[:3] == (47, 46, True)
    for _ in range(100):
        elsewhere.send_raw(chance.randbytes(chance.randrange(1, 30)))
    master.interrogate()
    assert run.read().revision == before
    assert master.set("vm:6", 1.05)


def test_changes_carry_simulated_time_and_quality(ticking):
    run, gateway = ticking
    master = Master(gateway)
    assert master.command(45, "gateway:advance", b"\1")
    assert master["loss"][:2] == (36, 3) and master["loss"].time == datetime(2024, 1, 1, 0, 15)
    assert master.set("gateway:step", 2)
    assert master["loss"].time == datetime(2024, 1, 1, 2)
    master.interrogate()
    run.inject_fault(pb.Fault(kind=pb.FAULT_KIND_STUCK_DEVICE, target="tap:5-6"))
    run.inject_fault(pb.Fault(kind=pb.FAULT_KIND_BRANCH_OUTAGE, target="7-8"))
    master.until(lambda: master["closed:7-8"].value == 0)
    master.interrogate()
    assert (master["position:tap:5-6"].quality, master["voltage:8"].quality) == (BLOCKED, INVALID)


def test_a_large_grid_is_packed(server, tmp_path):
    run = server.client()
    run.create_run("ieee57")
    with Gateway("iec104", server.address, run.run_id, tmp_path) as gateway:
        master = Master(gateway)
        master.interrogate()
        assert master.set("gateway:advance", 1)
        assert master.received < len(master.seen) / 5
        for point, expected in values(run.read()).items():
            assert master[point].value == pytest.approx(expected, rel=1e-7)


def test_an_edited_map_with_selection_required(server, tmp_path):
    run = server.new()
    points = "id,address,command_address,format,scale,dead_band\nloss,1,,int16,1e6\n"
    points += "vm:2,2,500,int16,1000\nvoltage:2,3,,,,0.0125\n"
    words = ("--require-select", "--common-address", 7)
    with Gateway("iec104", server.address, run.run_id, tmp_path, *words, points=points) as gateway:
        master = Master(gateway, common_address=7)
        assert not master.command(49, 500, struct.pack("<hB", 1040, 0))
        for set_point in (1040, 1035, 1030, 1025):  # from 1045
            for qualifier in (SELECT, 0):
                assert master.command(49, 500, struct.pack("<hB", set_point, qualifier))
        assert [seen.value for seen in master.seen if seen.address == 3] == pytest.approx([1.03])
        assert (master["vm:2"].type, master["vm:2"].value) == (35, 1025)
        assert (master["loss"].value, master["loss"].quality) == (32767, 1)


def test_advancing_needs_a_selection_if_one_is_required(server, tmp_path):
    run = server.new()
    with Gateway("iec104", server.address, run.run_id, tmp_path, "--require-select") as gateway:
        master, other = Master(gateway), Master(gateway)

        def pulse(who, select=0):
            return who.command(45, "gateway:advance", bytes([1 | select]))

        assert not pulse(master) and not master.set("gateway:step", 1)
        master.interrogate()
        assert master["gateway:refusal"].value == pb.REFUSAL_REASON_NOT_SELECTED
        assert pulse(master, SELECT) and not pulse(other) and not pulse(other, SELECT)
        assert not other.set("gateway:step", 1, SELECT) and run.run().step == 0
        assert pulse(master) and not pulse(master)
        assert master.set("gateway:advance", 1, SELECT) and not master.set("gateway:advance", 2)
        assert pulse(master, SELECT)
        master.send(45, "gateway:advance", b"\x81", cause=8)
        assert master.answer()[:3] == (45, 9, False) and not pulse(master)
        assert not master.set("gateway:step", 0, SELECT) and run.run().step == 1
        assert other.set("gateway:step", 2, SELECT) and other.set("gateway:step", 2)
        assert run.run().step == 2


def test_a_selection_that_has_timed_out_is_as_none(server, tmp_path):
    run = server.new()
    setup = "from rvsim_services.gateways import control; control.SELECT_SECONDS = 0.01"
    with Gateway("iec104", server.address, run.run_id, tmp_path, setup=setup) as gateway:
        master = Master(gateway)
        for point, selected, sent in (("vm:2", 1.02, 1.03), ("gateway:advance", 1, 2)):
            assert master.set(point, selected, SELECT)
            time.sleep(0.05)  # any longer will do
            assert master.set(point, sent)
        assert (value(run, "vm:2"), run.run().step) == (pytest.approx(1.03), 2)


def test_a_master_whose_advance_waits_is_still_answered(ticking):
    run, gateway = ticking
    master = Master(gateway)
    run.register()
    master.send(45, "gateway:advance", b"\1")
    master.send(47, "tap:4-7", bytes([HIGHER]))
    master.interrogate()
    assert master["gateway:minute"].value == 0 and value(run, "tap:4-7") == 1
    run.advance(15)
    answers = [master.answer()[:3] for _ in range(4)]
    assert sorted(answers) == [(kind, cause, False) for kind in (45, 47) for cause in (7, 10)]
    assert master["tap:4-7"].time == datetime(2024, 1, 1, 0, 15)


def test_double_commands_and_normalised_set_points(server, tmp_path):
    run = server.new()
    points = "id,address,scale\ntap:4-7,1\nvm:2,2\nvm:3,3,0.5\ntap:5-6,4,0.5\nshunt:9,5\n"
    points += "position:shunt:14,6\ngateway:advance,7\n"
    with Gateway("iec104", server.address, run.run_id, tmp_path, points=points) as gateway:
        master, tag = Master(gateway), bytes([0, 0, 0, 0, 1, 1, 24])
        assert master.command(46, "tap:4-7", b"\x82") and value(run, "tap:4-7") == 1
        assert master.command(46, "tap:4-7", b"\2") and value(run, "tap:4-7") == 1.025
        assert master.command(59, "tap:4-7", b"\1" + tag) and value(run, "tap:4-7") == 1
        assert not any(master.command(46, "tap:4-7", state) for state in (b"\0", b"\3"))
        assert not master.command(46, "gateway:advance", b"\1")
        assert master.command(46, "gateway:advance", b"\2") and run.run().step == 1
        for point, number, expected in (
            ("vm:2", -32768, 0.94),
            ("vm:2", 16384, 1.06),
            ("vm:2", 32767, 1.1),
            ("vm:3", 16896, 1.03125),
            ("vm:3", 18023, 1.1),
            ("tap:5-6", 17203, 1.05),
            ("shunt:9", 100, 10),
            ("position:shunt:14", 16384, 3),
        ):
            assert master.command(48, point, struct.pack("<hB", number, 0))
            assert value(run, point) == pytest.approx(expected)
        assert master.command(61, "vm:2", bytes(3) + tag)
        assert value(run, "vm:2") == pytest.approx(1.02)
        for point in ("tap:5-6", "gateway:advance"):  # between two steps; no limits
            assert not master.command(48, point, struct.pack("<hB", 17000, 0))


@pytest.mark.parametrize(
    ("zone", "month", "day", "form", "summer"),
    [
        ("Europe/Paris", 10, 27, "%Y-%m-%dT%H:%M%z", [1, 1, 0, 0]),
        ("Europe/Paris", 3, 31, "%Y-%m-%d %H:%M", [0, 1, 1, 1]),
        ("Europe/Dublin", 7, 1, "%Y-%m-%d %H:%M", [1, 1, 1, 1]),  # with `timezone`
    ],
)
def test_time_tags_mark_summer_time(server, tmp_path, zone, month, day, form, summer):
    first = datetime(2024, month, day, tzinfo=ZoneInfo(zone)).astimezone(UTC)
    hours = [(first + timedelta(hours=k)).astimezone(ZoneInfo(zone)) for k in range(48)]
    load = "time,load_mw\n" + "".join(f"{t:{form}},{90 + k % 9}\n" for k, t in enumerate(hours))
    source = 'file = "load.csv"' + f'\ntimezone = "{zone}"' * (month not in (3, 10))
    run = server.new(scenario([1]).replace("factors = [1]", source), {"load.csv": load.encode()})
    with Gateway("iec104", server.address, run.run_id, tmp_path) as gateway:
        master = Master(gateway)
        for hour in hours[1:5]:
            assert master.set("gateway:advance", 1)
            assert master["loss"].time == hour.replace(tzinfo=None)
        assert [
            seen.summer for seen in master.seen if seen.address == master.address["loss"]
        ] == summer
