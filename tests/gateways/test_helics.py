"""The HELICS gateway with a second federate, against the same inputs sent over gRPC."""

import math
import os
import signal
import threading
import time

import pytest

from rvsim_api import pb
from rvsim_services.gateways.point_map import MappedPoint
from tests.gateways.gateway import Gateway, broker, federate, listening_hosts
from tests.service.serving import scenario, table, to, value

TICKS = scenario(factors=(0.7, 1.0), more="[time]\ntick_minutes = 15")
POINTS = """id,address,source
voltage:14,1
load_p:14,2,peer/mw
tap:4-7,3,peer/ratio
vm:2,4
gateway:minute,5
gateway:refusal,6
"""
# By second: the load of bus 14, and the tap's ratio. The fourth move is beyond the budget.
INPUTS = {0: (20, 1.025), 900: (35, 1.05), 1230: (50, 1.0), 4500: (math.nan, 0.95)}


def over_grpc(run):
    """Return the voltage after each input."""
    found = []
    for seconds, (mw, ratio) in INPUTS.items():
        if seconds >= 3600:
            run.step()
        run.advance(seconds % 3600 / 60)
        given = None if math.isnan(mw) else mw
        load = pb.Injection(bus=14, quantity=pb.QUANTITY_LOAD_MW, value=given)
        run.set_injections(load, lasting=True)
        run.operate(to("tap:4-7", ratio))
        run.operate(to("vm:2", 1.03 + seconds / 1e6))
        found.append(value(run, "voltage:14"))
    run.step()
    return found


@pytest.mark.parametrize("core_type", ["zmq", "tcp"])
def test_helics_time_drives_the_run(server, tmp_path, core_type):
    run, twin = server.new(TICKS), server.new(TICKS)
    expected = over_grpc(twin)
    with broker(core_type=core_type) as address:
        words = ("--broker", address, "--core-type", core_type)
        with Gateway("helics", server.address, run.run_id, tmp_path, *words, points=POINTS) as gate:
            peer = federate(address, core_type=core_type)
            assert listening_hosts(gate.process.pid) | listening_hosts(os.getpid()) == {"127.0.0.1"}
            mw, ratio, vm = (peer.register_publication(k, "double") for k in ("mw", "ratio", "vm"))
            vm.add_target("rvsim/set/vm:2")
            voltage, minute, refusal = (
                peer.register_subscription(f"rvsim/{point}")
                for point in ("voltage:14", "gateway:minute", "gateway:refusal")
            )
            peer.enter_executing_mode()
            assert voltage.double == pytest.approx(value(run, "voltage:14"))

            def wait(seconds):
                while seconds and peer.request_time(seconds) < seconds:
                    pass

            for (seconds, (load, wanted)), vm_pu in zip(INPUTS.items(), expected, strict=True):
                wait(seconds)
                mw.publish(float(load))
                ratio.publish(wanted)
                vm.publish(1.03 + seconds / 1e6)
                wait(seconds + 1)
                assert voltage.double == pytest.approx(vm_pu, abs=1e-9)
                assert minute.double == seconds % 3600 / 60
                assert refusal.double == (pb.REFUSAL_REASON_BUDGET_SPENT if seconds == 4500 else 0)
            peer.disconnect()
            assert gate.process.wait(60) == 0
    ours, theirs = (table(one.results("hours.csv")["hours.csv"]) for one in (run, twin))
    assert len(ours) == 2
    for mine, other in zip(ours, theirs, strict=True):
        assert float(mine["loss_mw"]) == pytest.approx(float(other["loss_mw"]), rel=1e-8)


@pytest.fixture
def federation(server, tmp_path):
    """A run, its gateway, and a second federate that has yet to register its values."""
    run = server.new(TICKS)
    with (
        broker() as address,
        Gateway("helics", server.address, run.run_id, tmp_path, "--broker", address) as gateway,
    ):
        yield run, gateway, federate(address)


def assert_halted(peer, cause):
    import helics

    with pytest.raises(helics.HelicsException, match=cause):
        for seconds in range(3600, 10**5, 900):
            peer.request_time(seconds)


def test_the_run_keeps_pace_with_a_federate_that_only_reads(federation):
    run, gateway, peer = federation
    minute = peer.register_subscription("rvsim/gateway:minute")
    peer.enter_executing_mode()
    for seconds in (901, 1801):
        while peer.request_time(seconds) < seconds:
            pass
        time.sleep(0.3)
        assert (run.run().step, run.run().minute) == (0, minute.double) == (0, seconds // 60)
    gateway.process.terminate()
    assert gateway.process.wait(60) == 0 and not run.run().controllers
    assert_halted(peer, "stopped before the run's end")


def test_a_federate_that_only_writes_may_leave_before_the_gateway_starts(federation):
    run, gateway, peer = federation
    vm = peer.register_publication("vm", "double")
    vm.add_target("rvsim/set/vm:2")
    time.sleep(0.5)  # by then the gateway waits for the federation to start
    gateway.process.send_signal(signal.SIGSTOP)
    threading.Timer(1, gateway.process.send_signal, [signal.SIGCONT]).start()
    peer.enter_executing_mode()
    vm.publish(1.03)
    peer.disconnect()
    assert gateway.process.wait(60) == 0
    schedule = table(run.results("schedule.csv")["schedule.csv"])
    assert [float(row["value"]) for row in schedule if row["device"] == "vm:2"] == [1.03, 1.03]


def test_units_are_converted_and_a_complex_power_is_split(server, tmp_path):
    run = server.new(TICKS)
    sources = {  # by point: the row's scale, the publication, and the value that it sets
        "load_p:14": (1, "double", "kW", 120.0, 0.12),
        "load_q:14": (1, "double", "kVAr", -80.0, -0.08),
        "load_p:13": (1, "complex", "VA", 3e6 - 4e6j, 3),
        "load_q:13": (1, "complex", "VA", 3e6 - 4e6j, -4),
        "load_p:12": (1000, "double", "kW", 2500.0, 2.5),
        "load_q:12": (1, "string", "kVA", "3000+1000j", 1),
        "load_p:11": (-1, "int64", "W", -2_000_000, 2),
        "load_p:10": (1000, "double", "", 7000.0, 7),
        "vm:2": (1, "complex", "pu", 0.6 + 0.8j, 1),
    }
    points = "id,address,scale,source\nloss,99\nvm:3,98\n"
    points += "".join(f"{p},{k},{sources[p][0]},peer/{p}\n" for k, p in enumerate(sources))
    with broker() as address:
        words = ("--broker", address)
        with Gateway("helics", server.address, run.run_id, tmp_path, *words, points=points) as gate:
            peer = federate(address)
            outputs = {p: peer.register_publication(p, *sources[p][1:3]) for p in sources}
            wrong = peer.register_publication("wrong", "double", "kV")
            wrong.add_target("rvsim/set/vm:3")
            loss_kw = peer.register_subscription("rvsim/loss", "kW")
            peer.enter_executing_mode()
            for point, output in outputs.items():
                output.publish(sources[point][3])
            while peer.request_time(60) < 60:
                pass
            for point, (*_, expected) in sources.items():
                assert value(run, point) == pytest.approx(expected), point
            assert loss_kw.double == pytest.approx(1000 * value(run, "loss"))
            wrong.publish(135.0)
            assert_halted(peer, "vm:3, on line 3 of the map: 'kV' cannot be converted to pu")
            gate.status = 1
            gate.process.wait(60)


@pytest.mark.parametrize(
    ("unit", "scale", "expected"),
    [
        ("mw", 1, 1), ("GW", 1, 0.001), ("kilowatts", 1, 1000), ("kW", -1000, -1000),
        ("MW", 0.1, 0.1), ("hp", 1341, 1341),
        ("mW", 1, None), ("kWh", 1, None), ("pu", 1, None), ("W", 1000, None),
    ],
)  # fmt: skip
def test_a_unit_and_a_scale_count_once_or_are_refused(unit, scale, expected):
    from rvsim_services.gateways.helics_values import divisor  # HELICS must load after c104

    row = MappedPoint("load_p:4", pb.Point(unit="MW"), None, 2, 1, 1, None, False, scale, 0, "")
    if expected is None:
        with pytest.raises(ValueError, match=unit):
            divisor(row, unit)
    else:
        assert divisor(row, unit) == pytest.approx(expected)


def test_a_run_that_is_stopped_halts_the_federation(federation):
    run, gateway, peer = federation
    peer.enter_executing_mode()
    run.stop()
    assert_halted(peer, "the run was stopped")
    gateway.status = 1
    gateway.process.wait(60)
