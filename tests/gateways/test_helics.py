"""The HELICS gateway with a second federate, against the same inputs sent over gRPC."""

import math
import os
import signal
import threading
import time

import pytest

from rvsim_api import pb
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
    peer.disconnect()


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
