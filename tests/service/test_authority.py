from concurrent.futures import ThreadPoolExecutor

import pytest

from rvsim.methods.registry import METHODS
from rvsim_api import pb
from tests.service.serving import reasons, scenario, to, until, up, value, values

SHORT = scenario([0.9, 1.0])
LOW_VOLTAGE = [to(f"vm:{bus}", 0.96) for bus in (1, 2, 3, 6, 8)]


def holders(client):
    return {c.name: list(c.leased) for c in client.run().controllers if c.leased}


def test_a_lease_keeps_others_out(server):
    a = server.new()
    b = server.beside(a)
    assert a.lease("shunt:*").controls == ["shunt:9", "shunt:14"]
    assert b.lease("tap:4-7").controls == ["tap:4-7"]
    greedy = b.lease("tap:*", "shunt:9")
    assert reasons(greedy) == ["NOT_YOURS"] and greedy.controls == ["tap:4-7"]
    assert reasons(b.operate(up("tap:4-7"), up("shunt:9"))) == ["NOT_YOURS"]
    assert a.operate(up("shunt:9"), up("tap:5-6")).accepted
    a.lease()
    assert b.operate(up("shunt:9")).accepted
    b.unregister()
    assert holders(a) == {}


def test_waiting_in_step_keeps_a_lease_alive(server):
    a = server.new(paused=True)
    b = server.beside(a)
    a.lease("shunt:9", seconds=0.3)
    b.register()
    b.lease("shunt:14", seconds=0.6)
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(a.step)
        until(lambda: any(controller.stepped for controller in b.run().controllers))
        b.resume()
        until(lambda: "b" not in holders(b))
        assert holders(b) == {"a": ["shunt:9"]}
        b.step()
        waiting.result()


@pytest.mark.parametrize("fallback", ["METHOD", "HOLD"])
def test_the_optimiser_plans_around_a_lease_until_it_lapses(server, fallback):
    a = server.new(SHORT, method="three-stage", fallback=f"FALLBACK_{fallback}")
    before = a.read()
    assert a.advice("local")[0].step == 0 and a.read() == before and before.revision == 0
    a.lease("vm:1", "shunt:14")
    now = values(a.register())
    assert (now["vm:1"], now["shunt:14"]) == (1.06, 0)
    assert now["loss"] < values(before)["loss"] and now["vm:8"] != 1.09
    a.lease("vm:1", "shunt:14", seconds=0.1)
    until(lambda: not holders(a))
    assert (values(a.step().frame)["vm:1"] > 1.07) == (fallback == "METHOD")


def test_local_relays_take_over_what_has_lapsed_and_nothing_else(server):
    a = server.new(fallback=pb.FALLBACK_LOCAL)
    a.lease("shunt:14")
    a.operate(*LOW_VOLTAGE)
    assert value(a, "shunt:14") == 0
    a.lease("shunt:14", seconds=0.1)
    until(lambda: not holders(a))
    assert value(a, "shunt:14") > 0 and value(a, "shunt:9") == 0


@pytest.mark.parametrize("method", METHODS)
def test_any_method_gives_advice_that_is_not_applied_but_can_be(server, method):
    a = server.new(SHORT)
    a.operate(*LOW_VOLTAGE)
    server.beside(a).lease("tap:4-7")
    before = a.read()
    first = a.advice(method)[0]
    assert a.read() == before and first.step == 0
    assert a.operate(*first.commands).accepted
    if method == "fixed":
        assert value(a, "loss") == pytest.approx(values(before)["loss"])
    else:
        assert value(a, "voltage:14") > values(before)["voltage:14"]
