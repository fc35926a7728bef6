"""The power flow solution that a snapshot holds."""

from pathlib import Path

import numpy as np

from rvsim.arrays import Complexes
from rvsim.errors import refuse
from rvsim.grid.model import Grid
from rvsim.grid.network import Network
from rvsim.inputs.grids import read_grid
from rvsim.inputs.grids.common import Findings

_LEAST_IMPEDANCE_PU = 1e-5  # a file's rounded voltages say nothing of the current in less


def read_solved(path: Path) -> tuple[Grid, Complexes | None]:
    """Return a case's grid, and its bus voltages unless they are flat. NaN: a bus has none."""
    if path.suffix.lower() == ".dss":
        raise refuse(
            path, "", "an unbalanced feeder is no snapshot; its load shapes are its history"
        )
    if path.suffix.lower() in (".json", ".xlsx"):
        return _pandapower(path)
    grid = (
        read_grid(str(path.absolute())) if ":" in path.name else read_grid(path.name, path.parent)
    )
    buses = grid.buses
    if len(np.unique(buses.va_start_deg[buses.in_service])) <= 1:
        return grid, None
    v_pu = buses.vm_start_pu * np.exp(1j * np.deg2rad(buses.va_start_deg))
    return grid, np.where(buses.auxiliary, np.nan, v_pu)


def _pandapower(path: Path) -> tuple[Grid, Complexes | None]:
    from rvsim.inputs.grids.pandapower.convert import from_net
    from rvsim.inputs.grids.pandapower.files import read_excel, read_json

    net = read_json(path) if path.suffix.lower() == ".json" else read_excel(path)
    grid, results = from_net(net, path.stem, Findings(path)), net.get("res_bus")
    if results is None or not len(results) or not results.index.is_unique:
        return grid, None
    try:
        vm_pu, va_deg = results.reindex(grid.buses.number)[["vm_pu", "va_degree"]].to_numpy(float).T
    except (KeyError, ValueError, TypeError):
        return grid, None
    return grid, np.where(grid.buses.auxiliary, np.nan, vm_pu * np.exp(1j * np.deg2rad(va_deg)))


def branch_loss_mw(network: Network, v_pu: Complexes) -> float:
    """Return the branch loss at these voltages, or NaN if a bus of the file has none.

    A star point or an open end takes the voltage at which its currents add up to zero.
    """
    grid, branches = network.grid, network.grid.branches
    f, t, y_pu = branches.from_bus, branches.to_bus, network.unit_branch_pu.copy()
    y_pu[::3] += network.outer_pu
    hidden = network.live & grid.buses.auxiliary
    v_pu = np.where(network.live & ~hidden, v_pu, 0)
    own_pu, current_pu = np.zeros((2, network.size), complex)
    for here, there, own, mutual in ((f, t, y_pu[0], y_pu[1]), (t, f, y_pu[3], y_pu[2])):
        np.add.at(own_pu, here, own)
        np.add.at(current_pu, here, mutual * v_pu[there])
    v_pu[hidden] = -current_pu[hidden] / (own_pu + network.fixed_shunt_pu)[hidden]
    entering_pu = v_pu[f] * (y_pu[0] * v_pu[f] + y_pu[1] * v_pu[t]).conj()
    entering_pu += v_pu[t] * (y_pu[2] * v_pu[f] + y_pu[3] * v_pu[t]).conj()
    return float(
        entering_pu.real[np.abs(branches.z_pu) > _LEAST_IMPEDANCE_PU].sum() * grid.base_mva
    )
