"""What `init` announces is what its scenario does."""

import tomllib

import pandapower as pp
import pytest

from rvsim.inputs.scenario import study_from
from rvsim.inputs.scenario.starter import starter
from tests.grids.cases import branch, bus, case_text, gen, net_l, saved


def started(source):
    written = starter(str(source))
    return " ".join(written.found + written.assumed), study_from(tomllib.loads(written.text)).system


@pytest.mark.parametrize("line_ratio, counted", [(1, "2 lines"), (0, "1 line,")])
def test_a_ratio_of_1_within_one_level_gets_no_tap_changer(tmp_path, line_ratio, counted):
    buses = [bus(1, 3), bus(2), bus(3), bus(4), bus(5, 1, 9, 3, kv=20), bus(6)]
    branches = [
        branch(1, 2, ratio=line_ratio),
        branch(2, 3, ratio=1),
        branch(3, 4, ratio=1, shift=5),
    ]
    branches += [branch(4, 5, ratio=1), branch(4, 6, ratio=1.02)]
    said, system = started(saved(tmp_path, case_text(buses, [gen(1)], branches)))
    assert sorted(tap.id for tap in system.taps) == ["tap:4-5", "tap:4-6"]
    assert counted in said and "2 in all" in said


def test_only_the_announced_inverters_are_dispatched(tmp_path):
    net = net_l()
    pp.create_sgen(net, 1, 2, type="PV", min_q_mvar=-0.3, max_q_mvar=0.2)
    pp.create_sgen(net, 1, 0, type="PV", sn_mva=1)
    pp.create_sgen(net, 1, 1, type="CHP", min_q_mvar=-1, max_q_mvar=1)
    pp.create_storage(net, 1, 1, 4, min_q_mvar=-1, max_q_mvar=1)
    pp.to_json(net, str(tmp_path / "a.json"))
    said, system = started(tmp_path / "a.json")
    assert "2 PV or wind inverters" in said and system.q_units.tolist() == [1, 2]
    assert [*system.low[system.part["q"]], *system.high[system.part["q"]]] == [-0.3, -1, 0.2, 1]
