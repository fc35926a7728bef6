"""An uploaded feeder over gRPC, against OpenDSS on the same file."""

import json

import pytest

from rvsim import api
from rvsim_api import pb
from tests.feeders.feeders import PV, UPLOAD, loss_mw, opendss, uploaded, voltages, written
from tests.service.serving import rejected, to, up, value, values


def agree(client, dss):
    found = values(client.read())
    assert {n: found[f"voltage:{n}"] for n in voltages(dss)} == pytest.approx(voltages(dss), 1e-6)
    assert found["loss"] == pytest.approx(loss_mw(dss), rel=1e-5)


def injection(node, quantity, mw):
    return pb.Injection(node=node, quantity=f"QUANTITY_{quantity}_MW", value=mw)


def test_two_runs_in_one_server_each_have_their_own_circuit(server, tmp_path):
    path = written(tmp_path, f"Set ControlMode=off\n{PV}")
    a, b = (server.new(UPLOAD, uploaded(path)) for _ in "ab")
    assert a.operate(up("tap:regb", 3), to("shunt:bank", 0.3)).accepted
    assert b.set_injections(injection("Green.3", "LOAD", 1.4), injection("field", "GENERATION", 1))
    agree(a, opendss(path, "transformer.regb.taps=[1 1.01875]", "capacitor.bank.states=[1 0]"))
    # The node's 0.7 MW are 0.4 of one load, and a third of another's 0.9.
    changes = "load.gc.kw=800 kvar=193.729", "load.hall.kw=1200 kvar=500"
    agree(b, opendss(path, *changes, "pvsystem.field.%pmpp=(100 1.5 /)"))
    assert [one.node for one in b.history().entries[-1].injections] == ["green.3", "green.1"]
    assert not a.points("voltage:green.1")[0].buses

    for client in (a, b):
        client.step(), client.step()
        assert json.loads(client.results("summary.json")["summary.json"])["steps"] == 2
        folder = server.out / client.run_id
        assert api.verify(folder)["findings"] == ()
        api.rerun(folder, out=tmp_path / client.run_id)


def test_advice_faults_and_refusals(server, tmp_path):
    a = server.new(UPLOAD, uploaded(written(tmp_path)))
    assert a.advice("three-stage")[0].step == a.advice("local")[0].step == 0
    assert "load_p:barn.2" in a.forecast(by_bus=True)[0].loads
    a.inject_fault(pb.Fault(kind=pb.FAULT_KIND_BRANCH_OUTAGE, target="line.spur"))
    assert value(a, "unserved") == pytest.approx(0.04)
    with rejected("INVALID_ARGUMENT", "has no load"):
        a.set_injections(injection("out.1", "LOAD", 1))
    with rejected("NOT_FOUND", "no bus green.7"):
        a.set_injections(injection("green.7", "LOAD", 1))
    with rejected("INVALID_ARGUMENT", "names its `node`"):
        a.set_injections(pb.Injection(bus=1, quantity=pb.QUANTITY_LOAD_MW, value=1))
    with rejected("INVALID_ARGUMENT", "balanced model"):
        a.advice("linear-lp")
    with rejected("INVALID_ARGUMENT", "balanced model"):
        server.new(UPLOAD, uploaded(tmp_path / "village.dss"), method="int-pso")
    with rejected("INVALID_ARGUMENT", "only the files sent with it"):
        server.new(UPLOAD, uploaded(written(tmp_path, "Redirect ..\\..\\other.dss\n")))
