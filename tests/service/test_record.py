"""A served run is the same loop as a replay, and can be played again from its record."""

import json
from itertools import groupby

import pytest

from rvsim_api import pb
from tests.commands import rvsim
from tests.service.serving import scenario, table, to, up

OUTAGE = '[[events]]\nkind = "branch_outage"\nbranch = "2-4"\nstep = 2\nhours = 2'
TOML = scenario(more=OUTAGE).replace("[grid]", '[grid]\nactive_power = "free"')


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("replayed")
    (folder / "s.toml").write_text(TOML)
    rvsim("replay", "s.toml", "--runtime", "local", "--out", ".", cwd=folder)
    return {name: table((folder / f"{name}.csv").read_bytes()) for name in ("schedule", "hours")}


def test_sending_a_replays_schedule_gives_its_losses(server, replayed):
    a, losses = server.new(TOML), []
    for _, rows in groupby(replayed["schedule"], lambda row: row["step"]):
        assert a.operate(*(to(row["device"], float(row["value"])) for row in rows)).accepted
        losses.append((answer := a.step()).closed.loss_mw)
    assert losses == pytest.approx([float(h["loss_mw"]) for h in replayed["hours"]], rel=1e-6)
    summary = json.loads((server.out / a.run_id / "summary.json").read_text())
    assert answer.finished and summary["finished"]
    assert summary["actions"] == sum(int(hour["actions"]) for hour in replayed["hours"]) > 0


def test_a_served_method_does_what_it_does_in_a_replay(server, replayed):
    a = server.new(TOML, method="three-stage")
    while not a.step().finished:
        pass
    assert table(a.results("schedule.csv")["schedule.csv"]) == replayed["schedule"]


def test_a_freed_generator_can_follow_its_schedule_again(server):
    a = server.new(TOML)
    scheduled = a.read("p:2", "gen_p:2").measurements
    a.operate(to("p:2", 55))
    assert [m.value for m in a.read("p:2", "gen_p:2").measurements] == [55, 55]
    a.operate(pb.Command(control="p:2", follow_schedule=True))
    assert a.read("p:2", "gen_p:2").measurements == scheduled


@pytest.mark.parametrize("method", ["local", "three-stage"])
def test_the_record_gives_the_same_hours(server, tmp_path, method):
    a = server.new(TOML, method=method)
    a.lease("shunt:14")
    a.operate(up("shunt:14"), minute=5)
    a.operate(up("shunt:14"), minute=6)  # refused
    a.inject_fault(pb.Fault(kind=pb.FAULT_KIND_STUCK_DEVICE, target="tap:5-6", step=1))
    a.step()
    a.set_injections(pb.Injection(bus=9, quantity=pb.QUANTITY_LOAD_MVAR, value=70), lasting=True)
    a.step()
    a.inject_fault(pb.Fault(kind=pb.FAULT_KIND_LOAD_STEP, amount=40, hours=1))
    assert a.step().closed.status == pb.HOUR_STATUS_FAILED
    a.operate(to("vm:2", 1.0))
    assert a.step().finished

    served = server.out / a.run_id
    assert "all 4 hours are as recorded" in rvsim("rerun", served, "--out", tmp_path).stdout
    for name in ("hours.csv", "schedule.csv"):
        assert (tmp_path / name).read_text() == (served / name).read_text()
    first, again = (json.loads((path / "summary.json").read_text()) for path in (served, tmp_path))
    assert first["refusals"] == again["refusals"] > 0
