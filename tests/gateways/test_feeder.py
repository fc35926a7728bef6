"""A feeder's points through the gateways, against the same run seen over gRPC."""

import pytest

from tests.feeders.feeders import PV, UPLOAD, uploaded, written
from tests.gateways.gateway import HIGHER, Gateway, Master, Modbus, broker, federate
from tests.service.serving import until, value
from tests.web.room import WebGateway


@pytest.fixture
def run(server, tmp_path):
    return server.new(UPLOAD, uploaded(written(tmp_path, PV)))


def test_modbus_and_iec_104_move_a_regulator(server, run, tmp_path):
    before = value(run, "position:tap:rega")
    with Gateway("modbus", server.address, run.run_id, tmp_path) as gateway:
        (client := Modbus(gateway)).press("tap:rega")
        assert client.value("voltage:green.1") == pytest.approx(value(run, "voltage:green.1"))
    with Gateway("iec104", server.address, run.run_id, tmp_path) as gateway:
        assert Master(gateway).step("tap:rega", HIGHER)
    assert value(run, "position:tap:rega") == before + 2


def test_a_federate_sets_a_nodes_load_and_a_pv_system(server, run, tmp_path):
    points = "id,address,source\nload_p:mill.2,1,peer/load\ngen_p:field,2,peer/sun\n"
    with broker() as address:
        words = server.address, run.run_id, tmp_path, "--broker", address
        with Gateway("helics", *words, points=points):
            peer = federate(address)
            load, sun = (peer.register_publication(name, "double") for name in ("load", "sun"))
            peer.enter_executing_mode()
            load.publish(0.35), sun.publish(0.5)
            peer.request_time(60)
            until(lambda: value(run, "gen_p:field") == 0.5)
            assert value(run, "load_p:mill.2") == pytest.approx(0.35)
            peer.disconnect()


def test_the_live_page_draws_a_bus_once_and_operates(server, run, tmp_path):
    with WebGateway(server.address, run.run_id, tmp_path) as page:
        until(lambda: "run" in page.json("view"))
        buses = [one["label"] for one in page.json("grid")["elements"] if one["kind"] == "bus"]
        assert sorted(buses) == ["barn", "farm", "green", "mill", "out", "sub"]
        order = {"commands": [{"control": "tap:regc", "raise_steps": 2}]}
        assert not page.json("operate", order)["refusals"]
        moved_pu = pytest.approx(value(run, "voltage:green.3"))
        until(lambda: page.value("voltage:green.3") == moved_pu)
