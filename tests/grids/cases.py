"""Small grids, and each format's own solver to compare with."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pytest
from pypower.api import ppoption, runpf

from rvsim.errors import InputError
from rvsim.flow.power_flow import PowerFlow
from rvsim.grid.injections import at_factor
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.inputs.grids import from_pandapower, read_grid


def solve(grid, positions=None, q_limits=False):
    """As the file has it, or with the grid's own devices at `positions`."""
    system = System(grid) if positions is None else System(grid, grid.tap_changers, grid.banks)
    setting = system.initial if positions is None else system.placed(system.initial, positions)
    return PowerFlow(Network(system)).solve(at_factor(grid), setting, None, q_limits)


def vm_at(grid, bus, positions=None):
    return solve(grid, positions).vm_pu[grid.bus_index[bus]]


def near(value, tolerance=1e-6):
    return pytest.approx(value, abs=tolerance, nan_ok=True)


def refusal(source):
    """The message for a file, a name or a net."""
    with pytest.raises(InputError) as caught:
        from_pandapower(source) if isinstance(source, dict) else read_grid(str(source))
    return str(caught.value)


def noted(grid, words):
    return any(words in notice for notice in grid.notices)


def bus(number, kind=1, p_mw=0, q_mvar=0, kv=110):
    return [number, kind, p_mw, q_mvar, 0, 0, 1, 1, 0, kv, 1, 1.1, 0.9]


def gen(at, p_mw=0, q_min=-999, q_max=999, vm_pu=1, q_mvar=0, on=1):
    return [at, p_mw, q_mvar, q_max, q_min, vm_pu, 100, on, 999, 0]


def branch(near_bus, far_bus, r=0.02, x=0.08, ratio=0, shift=0, on=1):
    return [near_bus, far_bus, r, x, 0, 0, 0, 0, ratio, shift, on, -360, 360]


def case_text(buses, gens, branches, after="", base_mva=100):
    text = f"function mpc = small\nmpc.version = '2';\nmpc.baseMVA = {base_mva};\n"
    for name, rows in (("bus", buses), ("gen", gens), ("branch", branches)):
        body = "".join("\t" + "\t".join(map(str, row)) + ";\n" for row in rows)
        text += f"mpc.{name} = [\n{body}];\n"
    return text + after


def saved(folder, text, name="small.m", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return str(folder / name)


def read_case(folder, *tables, **more):
    return read_grid(saved(folder, case_text(*tables, **more)))


def pypower_vm_pu(buses, gens, branches, base_mva=100):
    """None where it finds no solution."""
    tables = {"bus": buses, "gen": gens, "branch": branches}
    case = {name: np.pad(np.array(rows, float), ((0, 0), (0, 11))) for name, rows in tables.items()}
    with warnings.catch_warnings(action="ignore"):
        solved, converged = runpf(
            case | {"version": "2", "baseMVA": base_mva}, ppoption(VERBOSE=0, OUT_ALL=0)
        )
    return solved["bus"][:, 7] if converged else None


_EMPTY = pp.create_empty_network(sn_mva=100)


def fed(*kv):
    """Buses of these voltages, the first one the slack."""
    net = copy.deepcopy(_EMPTY)
    pp.create_buses(net, len(kv), list(kv))
    pp.create_ext_grid(net, 0)
    return net


TAP = {
    "tap_side": "hv",
    "tap_changer_type": "Ratio",
    "tap_min": -9,
    "tap_max": 9,
    "tap_neutral": 0,
    "tap_pos": 0,
    "tap_step_percent": 1.5,
}


def net_t(count=1, **changes):
    """40 MVA transformers from 110 to 20 kV, with 20 MW and 8 Mvar of load for each."""
    net = fed(110, 20)
    for _ in range(count):
        pp.create_transformer_from_parameters(net, 0, 1, 40, 110, 20, 0.4, 12, 0, 0, **TAP)
    for column, value in changes.items():
        net.trafo[column] = value
    pp.create_load(net, 1, 20 * count, 8 * count)
    return net


def net_l(p_mw=8, q_mvar=3, **shares):
    """A 20 kV line of 2 + j4 ohm to a load."""
    net = fed(20, 20)
    pp.create_line_from_parameters(net, 0, 1, 1, 2, 4, 0, 1)
    pp.create_load(net, 1, p_mw, q_mvar, **shares)
    return net


def pandapower_solved(net, **options):
    net = copy.deepcopy(net)
    with warnings.catch_warnings(action="ignore"):
        pp.runpp(net, numba=False, max_iteration=50, **options)
    return net


def assert_agrees(grid, net, positions=None, tolerance=1e-7):
    """Voltages, angles and branch loss are pandapower's. Returns the flow and the solved net."""
    flow, net = solve(grid, positions), pandapower_solved(net)
    ours = flow.v_pu[[grid.bus_index[number] for number in net.bus.index]]
    theirs = net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)
    tables = (net.res_line, net.res_trafo, net.res_trafo3w, net.res_impedance)
    in_switches_mw = (net.res_switch.p_from_mw + net.res_switch.p_to_mw)[net.switch.et == "b"].sum()
    assert flow.loss_mw == near(sum(t.pl_mw.sum() for t in tables) + in_switches_mw, 1e-5)
    return flow, net
