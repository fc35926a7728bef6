"""Uneven steps, inverters and curtailment as points and controls."""

import numpy as np
import pytest

from rvsim_api import pb
from tests.service.serving import reasons, scenario, to, up, value, values


def test_a_bank_of_unlike_blocks_is_a_list_of_values(server):
    even = "mvar = { min = 0, max = 20, step = 5, initial = 0 }"
    a = server.new(scenario().replace(even, "mvar = { values = [0, 2, 5, 20], initial = 0 }", 1))
    uneven, other = a.points("shunt:*")
    assert (uneven.device.values, other.device.values) == ([0, 2, 5, 20], [0, 5, 10, 15, 20])
    assert a.operate(up("shunt:9", 2)).accepted and value(a, "shunt:9") == 5
    between = a.operate(to("shunt:9", 20 / 3))
    assert reasons(between) == ["OUT_OF_RANGE"] and "0, 2, 5, 20" in between.refusals[0].detail
    a.operate(to("shunt:9", 20))
    assert value(a, "position:shunt:9") == uneven.device.last_position


def test_an_inverter_follows_its_curve_until_it_is_dispatched_or_capped(server):
    a = server.client()
    a.create_run("feeder-pv")
    for _ in range(12):
        a.step("loss")
    cap = a.points("p:*")[-1]
    site, rating_mva = cap.id.removeprefix("p:"), 1.1 * cap.high
    free = values(a.read())
    curve = np.interp(free[f"voltage:{site}"], [0.94, 0.98, 1.02, 1.06], [0.4, 0, 0, -0.4])
    assert free[f"q:{site}"] == pytest.approx(curve * rating_mva, abs=1e-6) and curve < 0
    assert free[f"available_p:{site}"] == free[f"gen_p:{site}"] == pytest.approx(cap.high)

    a.operate(to(cap.id, cap.high / 2), to(f"q:{site}", -rating_mva * 0.999))
    now = values(a.read())
    assert (now[f"gen_p:{site}"], now[f"available_p:{site}"]) == (cap.high / 2, cap.high)
    assert np.hypot(now[cap.id], now[f"q:{site}"]) == pytest.approx(rating_mva)

    a.operate(*(pb.Command(control=f"{kind}:{site}", follow_schedule=True) for kind in "pq"))
    assert values(a.read()) == pytest.approx(free, abs=1e-6)


REMOTE = """
[generators]
regulated_bus = { 2 = 4, 3 = 4 }
q_share = { 2 = 60, 3 = 40 }
vm_pu = { 2 = 1.02 }

[[compensators]]
kind = "svc"
buses = [14]
mvar = [-5, 5]
vm_pu = 1.05
"""


def test_remote_plants_and_an_svc_are_moved_by_their_set_points(server):
    a = server.new(scenario([0.9], more=REMOTE))
    assert [point.id for point in a.points("vm:*")] == [f"vm:{bus}" for bus in (1, 4, 6, 8, 14)]
    assert a.operate(to("vm:4", 1.025), to("vm:14", 1.1)).accepted
    now = values(a.read())
    assert now["voltage:4"] == pytest.approx(1.025)
    assert now["gen_q:2"] / now["gen_q:3"] == pytest.approx(60 / 40)
    (svc,) = a.points("gen_q:14")
    assert now["gen_q:14"] == pytest.approx(svc.high * now["voltage:14"] ** 2) and svc.high == 5
