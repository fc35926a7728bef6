"""GetTopology and GetHistory, against the grid file and the run's own result files."""

import json

import pytest

from rvsim_api import pb
from tests.service.serving import PER_DAY, down, scenario, to, up


def test_each_point_belongs_to_its_element_or_to_the_whole_grid(server):
    run = server.new()
    elements = run.topology()
    named = {(pb.ElementKind.Name(e.kind)[13:], e.label): e for e in elements}

    def at(*key):
        return [elements[k].label for k in named[key].at]

    assert len(elements) == 14 + 20 + 5 + 4
    assert at("LINE", "1-5") == ["1", "5"] and at("TRANSFORMER", "4-7") == ["4", "7"]
    assert at("TAP", "tap:5-6") == ["5-6"] and at("SHUNT", "shunt:14") == ["14"]
    assert set(named["GENERATOR", "2"].points) == {"vm:2", "gen_p:2", "gen_q:2", "running:2"}
    assert named["BUS", "2"].points == ["vm:2", "voltage:2", "angle:2", "load_p:2", "load_q:2"]
    assert named["SHUNT", "shunt:9"].points == ["shunt:9", "position:shunt:9", "budget:shunt:9"]
    owned = {name for element in elements for name in element.points}
    assert {point.id for point in run.points()} - owned == {"loss", "unserved"}
    assert len({(e.x, e.y) for e in elements[:14]}) == 14
    assert server.new().topology() == elements


def test_the_history_has_the_hours_and_who_did_what(server):
    run = server.new(scenario(more="[objective]\nloss_per_mwh = 50\nmove = 7"))
    for move in (up, down, up, down)[: PER_DAY + 1]:
        run.operate(move("tap:4-7"))
    run.step()
    server.beside(run).operate(to("vm:2", 1.03))
    run.inject_fault(pb.Fault(kind=pb.FAULT_KIND_BRANCH_OUTAGE, target="2-4", hours=1))
    while not run.step().finished:
        pass
    past, summary = run.history(), json.loads(run.results("summary.json")["summary.json"])
    assert sum(h.cost for h in past.hours) == pytest.approx(summary["cost"])
    assert past.hours[0].cost == pytest.approx(50 * past.hours[0].hour.loss_mw + 7 * PER_DAY)
    *moves, refused, set_point, trip = past.entries
    assert [entry.commands[0].set_value for entry in moves] == pytest.approx([1.025, 1, 1.025])
    assert refused.refusals[0].reason == pb.REFUSAL_REASON_BUDGET_SPENT and not refused.commands
    assert (set_point.by, set_point.step, list(set_point.commands)) == ("b", 1, [to("vm:2", 1.03)])
    assert (trip.faults[0].target, trip.faults[0].hours) == ("2-4", 1)
    later = run.history(first_step=2, after_entry=set_point.number)
    assert (list(later.hours), list(later.entries)) == (past.hours[2:], [trip])
