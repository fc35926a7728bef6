"""Equipment that is off, or at a bus that is, is no reason to refuse a file."""

import numpy as np
import pandapower as pp
import pytest

from rvsim.inputs.grids import from_pandapower
from tests.grids.cases import TAP, branch, bus, gen, near, net_l, read_case, refusal, vm_at


def add_transformer(net, at):
    pp.create_transformer_from_parameters(net, 0, at, 40, 20, 20, 0.4, 12, 0, 0, **TAP)
    net.trafo[["tap_changer_type", "vn_hv_kv"]] = ["Unknown", 1e9]
    return "trafo"


def add_load(net, at):
    pp.create_load(net, at, 1)
    net.load.loc[1, ["const_z_p_percent", "const_i_p_percent"]] = 80
    return "load"


def add_tcsc(net, at):
    pp.create_tcsc(net, 1, at, 1, -10, 5, 135)
    return "tcsc"


def add_generator(net, at):
    pp.create_gen(net, at, 1, vm_pu=20)
    return "gen"


@pytest.mark.parametrize("add", [add_transformer, add_load, add_tcsc, add_generator])
def test_pandapower(add):
    net = net_l()
    expected_pu = vm_at(from_pandapower(net), 1)
    table = add(net, pp.create_bus(net, 20))
    assert refusal(net)
    net.bus.loc[2, "in_service"] = False
    assert vm_at(from_pandapower(net), 1) == near(expected_pu)
    net.bus.loc[2, "in_service"] = True
    net[table].loc[net[table].index[-1], "in_service"] = False
    assert vm_at(from_pandapower(net), 1) == near(expected_pu)


def test_matpower(tmp_path):
    buses, branches = [bus(1, 3), bus(2, 1, 50, 20)], [branch(1, 2)]
    grid = read_case(
        tmp_path,
        [*buses, bus(3, 4, "NaN")],
        [gen(1), gen(2, "NaN", on=-1), gen(3, "NaN")],
        [*branches, branch(1, 2, ratio=1e9, on=0), branch(2, 3, "NaN", 0)],
    )
    assert [vm_at(grid, 2), vm_at(grid, 3)] == near([0.972582, np.nan])
