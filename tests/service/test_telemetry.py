from contextlib import closing

import grpc
import numpy as np
import pandapower.networks
import pytest
from pypower.api import case14, ppoption, runpf

from rvsim_api import pb
from rvsim_api.v1.rvsim_pb2_grpc import GridServiceStub
from tests.service.serving import rejected, scenario, to, up, value, values


def fault(client, kind, target="", amount=0, **when):
    made = pb.Fault(kind=f"FAULT_KIND_{kind}", target=target, amount=amount, **when)
    assert client.inject_fault(made).accepted


def qualities(frame):
    return {m.id: pb.Quality.Name(m.quality).removeprefix("QUALITY_") for m in frame.measurements}


def test_points_show_what_pypower_finds_with_the_same_injections(server):
    a = server.new(scenario([0.9]))
    set_points = {1: 1.04, 2: 1.03, 3: 1.0, 6: 1.03, 8: 1.03}  # no unit is at a limit
    a.operate(*(to(f"vm:{bus}", vm_pu) for bus, vm_pu in set_points.items()), to("shunt:14", 5))
    a.set_injections(
        pb.Injection(bus=9, quantity=pb.QUANTITY_LOAD_MW, value=35),
        pb.Injection(bus=2, quantity=pb.QUANTITY_GENERATION_MW, value=60),
        pb.Injection(bus=12, quantity=pb.QUANTITY_GENERATION_MW, value=10),
    )
    case = case14()
    case["bus"][:, 2:4] *= 0.9
    case["bus"][8, 2], case["gen"][1, 1], case["bus"][13, 5] = 35, 60, 5
    case["bus"][11, 2] -= 10
    case["gen"][:, 5] = list(set_points.values())
    case["branch"][[7, 9], 8] = 1.0
    solved, _ = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))

    expected = {"loss": solved["branch"][:, [13, 15]].sum(), "unserved": 0}
    for table, ends, columns in (
        ("bus", 1, {"load_p": 2, "load_q": 3, "voltage": 7, "angle": 8}),
        ("gen", 1, {"gen_p": 1, "gen_q": 2, "running": 7}),
        ("branch", 2, {"closed": 10, "from_p": 13, "from_q": 14, "to_p": 15, "to_q": 16}),
    ):
        for row in solved[table]:
            label = "-".join(str(int(bus)) for bus in row[:ends])
            expected |= {f"{kind}:{label}": row[column] for kind, column in columns.items()}
    frame = a.read()
    assert {name: values(frame)[name] for name in expected} == pytest.approx(expected, abs=1e-5)
    assert [m.id for m in frame.measurements] == [point.id for point in a.points()]
    odd = {name: quality for name, quality in qualities(frame).items() if quality != "GOOD"}
    assert odd == dict.fromkeys(["load_p:9", "load_p:12", "gen_p:2"], "SUBSTITUTED")


def test_a_point_counts_the_insecure_outages_of_the_present_state(server):
    security = '[security]\noutages = ["branch:12-13", "generator:3"]\nvm_pu = [0.9, 1.095]'
    a = server.new(scenario([0.8], more=security))
    assert value(a, "insecure_outages") == 0
    a.operate(to("vm:8", 1.1))
    assert value(a, "insecure_outages") == 2


def test_the_point_list(server):
    bank, voltage, flow = server.new().points("shunt:14", "voltage:3", "from_p:1-2")
    assert (bank.kind, bank.unit, bank.control) == (pb.POINT_KIND_SHUNT, "Mvar", True)
    assert (bank.low, bank.high, bank.device.step_value, bank.buses) == (0, 20, 5, [14])
    assert (bank.device.per_day, bank.device.min_interval_minutes) == (3, 20)
    assert (voltage.low, voltage.high, voltage.unit, voltage.control) == (0.94, 1.1, "pu", False)
    assert flow.buses == [1, 2] and not flow.HasField("high") and not flow.HasField("device")


def test_a_pandapower_grid_has_a_voltage_for_each_of_its_buses(server):
    """It has closed bus switches, open line ends and a three-winding transformer."""
    net = pandapower.networks.example_multivoltage()
    toml = '[grid]\nsource = "net.json"\n[budget]\nper_day = 1\n[load]\nfactors = [1.0]'
    a = server.new(toml, {"net.json": pandapower.to_json(net).encode()})
    pandapower.runpp(net, enforce_q_lims=True, numba=False)
    expected = {f"voltage:{bus}": vm_pu for bus, vm_pu in net.res_bus.vm_pu.items()}
    assert values(a.read("voltage:*")) == pytest.approx(expected, abs=1e-6)
    loadings = values(a.read("loading:*")).values()
    assert max(loadings) == pytest.approx(
        max(net[f"res_{kind}"].loading_percent.max() for kind in ("line", "trafo", "trafo3w")), 1e-4
    )
    ids = [point.id for point in a.points()]
    assert len(set(ids)) == len(ids)


def test_injections_last_for_the_hour_or_until_they_are_taken_back(server):
    a = server.new()
    a.set_injections(pb.Injection(bus=4, quantity=pb.QUANTITY_LOAD_MW, value=1), lasting=True)
    a.set_injections(pb.Injection(bus=5, quantity=pb.QUANTITY_LOAD_MW, value=2), minute=15)
    assert a.read().minute == 15 and value(a, "load_p:5") == 2
    now = values(a.step().frame)
    assert (now["load_p:4"], now["load_p:5"]) == pytest.approx((1, 0.85 * 7.6))
    a.set_injections(pb.Injection(bus=4, quantity=pb.QUANTITY_LOAD_MW))
    assert value(a, "load_p:4") == pytest.approx(0.85 * 47.8)


def test_the_forecast(server):
    a = server.new(scenario(more='[forecast]\nkind = "perfect"'))
    a.step()
    hours = a.forecast(by_bus=True)
    assert [hour.step for hour in hours] == list(range(1, 25))
    assert [hour.load_mw / 259 for hour in hours[:4]] == pytest.approx([0.85, 1, 0.8, 0.7])
    assert hours[0].loads["load_q:9"] == pytest.approx(0.85 * 16.6)
    assert server.new().forecast()[0].load_factor != 0.7  # a real one does not know the truth


def test_stability_points(server):
    a = server.new(stability=True)
    margin = value(a, "load_margin")
    assert margin > values(a.step().frame)["load_margin"] > 0  # the load has grown
    assert value(a, "reserve") > 0


def test_a_stream_is_a_snapshot_a_marker_and_changes_and_resumes_exactly(server):
    a = server.new()
    stream = a.subscribe()
    snapshot = next(stream).snapshot
    assert snapshot == a.read() and next(stream).snapshot_end == snapshot.revision
    seen, frames = values(snapshot), []
    for act in (lambda: a.operate(up("shunt:9")), a.step, lambda: a.operate(to("shunt:9", 5))):
        act()
        frames.append(next(stream).changes)
        assert all(seen[name] != new for name, new in values(frames[-1]).items())
        seen |= values(frames[-1])
        assert seen == values(a.read())
    assert [frame.revision for frame in frames] == [2, 3, 4]
    resumed = a.subscribe(after_revision=2)
    a.stop()
    assert [item.changes for item in resumed] == frames[1:] and list(stream) == []


def test_filters_and_dead_bands(server):
    a = server.new()
    stream = a.subscribe("vm:2", "vm:3", dead_bands={"vm:*": 1, "vm:2": 0.0025})
    assert values(next(stream).snapshot) == {"vm:2": 1.045, "vm:3": 1.01}
    next(stream)
    sent = []
    for k in range(1, 7):
        a.operate(to("vm:2", 1.045 - 0.001 * k), to("vm:3", 1.01 - 0.001 * k))
        sent.append(values(next(stream).changes))
    assert sent == [{}, {}, {"vm:2": 1.045 - 0.003}, {}, {}, {"vm:2": 1.045 - 0.006}]
    resumed = a.subscribe("vm:*", dead_bands={"vm:3": 1}, after_revision=6)
    assert set(values(next(resumed).changes)) == {"vm:2", "vm:3"}


def test_a_reader_that_stops_holds_up_nothing_and_is_told_of_the_gap(server):
    a = server.new(scenario(), days=400)
    # Without probing, the client buffers only its fixed window of frames that nobody reads.
    with closing(grpc.insecure_channel(server.address, [("grpc.http2.bdp_probe", 0)])) as channel:
        stream = GridServiceStub(channel).Subscribe(pb.SubscribeRequest(run_id=a.run_id))
        next(stream), next(stream)
        for step in range(1500):
            a.step("loss", step=step)
        revisions = []
        with rejected("OUT_OF_RANGE", "not kept"):
            revisions.extend(item.changes.revision for item in stream)
    assert revisions == list(range(2, len(revisions) + 2))
    with rejected("OUT_OF_RANGE", "only 478 to 1501"):
        next(a.subscribe(after_revision=477))
    assert next(a.subscribe(after_revision=478)).changes.revision == 479


def test_many_subscribers_each_get_every_frame(server):
    a = server.new()
    streams = [a.subscribe("loss") for _ in range(120)]
    assert {next(stream).snapshot.revision for stream in streams} == {1}
    losses = [a.step().closed.loss_mw for _ in range(4)]
    for stream in streams:
        assert [values(item.changes)["loss"] for item in list(stream)[1:]] == losses[1:]


def test_outages_and_collapse(server):
    a = server.new()
    fault(a, "BRANCH_OUTAGE", "9-14", hours=1)
    fault(a, "BRANCH_OUTAGE", "13-14", hours=1)
    fault(a, "GENERATOR_OUTAGE", "8", hours=1)
    fault(a, "STUCK_DEVICE", "shunt:9", hours=1)
    fault(a, "LOAD_STEP", amount=50, step=1, hours=1)
    frame = a.read()
    now, quality = values(frame), qualities(frame)
    assert (now["closed:9-14"], now["running:8"], now["gen_q:8"]) == (0, 0, 0)
    assert now["unserved"] == pytest.approx(0.7 * 14.9)
    assert (quality["voltage:14"], quality["voltage:13"]) == ("INVALID", "GOOD")
    assert quality["shunt:9"] == quality["position:shunt:9"] == "BLOCKED"
    collapsed = a.step()
    assert collapsed.closed.status == pb.HOUR_STATUS_VIOLATION
    assert qualities(collapsed.frame)["loss"] == "INVALID"
    after = a.step()
    assert after.closed.status == pb.HOUR_STATUS_FAILED and not after.closed.HasField("loss_mw")
    assert set(qualities(after.frame).values()) == {"GOOD"}


EVENTS = """
[[events]]
kind = "sensor_noise"
step = 0
points = "from_p:*"
deviation = 0.5

[[events]]
kind = "telemetry_loss"
step = 1
points = "angle:*"
chance = 0.3
"""


def test_telemetry_faults_are_seeded_and_leave_the_grid_alone(server):
    def play(events, seed):
        a = server.new(scenario(more=events), days=9, seed=seed)
        if events:
            fault(a, "SENSOR_BIAS", "voltage:4", -0.01)
            fault(a, "TELEMETRY_DELAY", "load_p:*", 2, step=1)
        return [a.step() for _ in range(30)]

    true, first, again, other = play("", 1), play(EVENTS, 1), play(EVENTS, 1), play(EVENTS, 2)
    assert first == again and first != other
    assert [s.closed.loss_mw for s in first] == pytest.approx([s.closed.loss_mw for s in true])

    def series(steps, prefix, read=values):
        return np.array(
            [[v for k, v in read(s.frame).items() if k.startswith(prefix)] for s in steps]
        )

    noise = series(first, "from_p:") - series(true, "from_p:")
    assert abs(noise.mean()) < 0.08 and noise.std() == pytest.approx(0.5, rel=0.15)
    assert series(first, "voltage:4") - series(true, "voltage:4") == pytest.approx(-0.01)
    assert series(first, "load_p:")[2:] == pytest.approx(series(true, "load_p:")[:-2])
    late = series(first, "load_p:", qualities)
    assert set(late[0]) == {"INVALID"} and set(late[1:].ravel()) == {"NOT_TOPICAL"}
    angles, lost = series(first, "angle:"), series(first, "angle:", qualities) == "NOT_TOPICAL"
    assert lost.mean() == pytest.approx(0.3, abs=0.08)
    assert (angles[1:][lost[1:]] == angles[:-1][lost[1:]]).all()
    assert angles[~lost] == pytest.approx(series(true, "angle:")[~lost], abs=1e-6)
