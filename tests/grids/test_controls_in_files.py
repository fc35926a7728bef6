"""What a file says of its controls: regulators' bands, locked devices, and kinds of generator."""

import pandapower as pp
import pytest
from pandapower import control

from rvsim.grid.devices import Regulator
from rvsim.inputs.grids import from_pandapower, read_grid
from tests.grids.cases import branch, bus, gen, near, net_l, net_t, read_case, solve
from tests.grids.raw_files import read_two_buses


@pytest.mark.parametrize("suffix", ["", ".json", ".xlsx"])
def test_pandapowers_controllers_give_their_bands(tmp_path, suffix):
    net = net_t(3)
    pp.create_shunt(net, 0, -1)
    control.DiscreteTapControl(net, [0, 2], 0.99, 1.01)
    control.ContinuousTapControl(net, 1, 1.02, tol=0.005, side="hv")
    control.DiscreteShuntController(net, 0, 1.03, bus_index=1, tol=0.01)
    if suffix:
        (pp.to_json if suffix == ".json" else pp.to_excel)(net, str(tmp_path / f"a{suffix}"))
    grid = read_grid(str(tmp_path / f"a{suffix}")) if suffix else from_pandapower(net)
    bands = [tuple(vars(d.regulator).values())[:3] for d in (*grid.tap_changers, *grid.banks)]
    expected = [(1, 0.99, 1.01), (0, 1.015, 1.025), (1, 0.99, 1.01), (1, 1.02, 1.04)]
    assert bands == [near(band) for band in expected]


def test_raw_bands_and_locked_devices(tmp_path):
    winding = "1,2\n0,0.1\n1,0,0,0,0,0,{},-2,1.1,0.9,1.02,1.0,33,0,0.01,0.03\n1\n"
    grid = read_two_buses(
        tmp_path,
        transformer="".join(winding.format(code) for code in (0, 1, -1)).strip(),
        switched_shunt="2,0,0,1,1.03,0.98,0,100,'',10,2,10\n2,1,0,1,1.03,0.98,1,100,'',0,2,10",
    )
    assert {d.id: d.regulator for d in (*grid.tap_changers, *grid.banks)} == {
        "tap:1-2:3": Regulator(1, 1.0, 1.02, 0.01, 0.03),
        "tap:1-2:4": None,
        "shunt:2": Regulator(0, 0.98, 1.03),
    }
    assert [d.id for d in (*grid.locked_taps, *grid.locked_banks)] == ["tap:1-2:2", "shunt:2:2"]


def test_each_format_marks_pv_and_wind(tmp_path):
    net = net_l()
    pp.create_gen(net, 1, 1, name="PV bus")
    for name, kind in [("a", "PV_MV"), ("b", "wind onshore"), ("WKA 7", None), ("Winding", "CHP")]:
        pp.create_sgen(net, 1, 1, name=name, type=kind)
    pp.create_storage(net, 1, 1, 1)
    assert from_pandapower(net).unit_kinds == {2: "pv", 3: "wind", 4: "wind", 6: "storage"}
    tables = ([bus(1, 3), bus(2)], [gen(1), gen(2), gen(2)], [branch(1, 2)])
    fuels = "mpc.genfuel = {'coal'; 'solar'; 'wind'};"
    assert read_case(tmp_path, *tables, after=fuels).unit_kinds == {1: "pv", 2: "wind"}
    machine = "1\n2,'W',5,0,9,-9,1,0,10,0,1,0,0,1,1,100,9,0,1,1,0,1,0,1,0,1,1"
    assert read_two_buses(tmp_path, generator=machine).unit_kinds == {1: "wind"}


def test_no_impedance_is_a_tie_in_every_format(tmp_path):
    net = net_l()
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] = 0.0
    case = read_case(tmp_path, [bus(1, 3), bus(2, 1, 50, 20)], [gen(1)], [branch(1, 2, 0, 0)])
    for grid in (from_pandapower(net), case, read_two_buses(tmp_path, branch="1,2,'1',0,0")):
        assert solve(grid).vm_pu == near([1, 1])
