"""A network as a pandapower net, built once; an hour changes only its values."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandapower as pp

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.flow.circuit import closed_branches, running_units, shunts_mva
from rvsim.flow.pandapower.branches import BranchTables
from rvsim.grid.network import Network

LOWEST_VM_PU = 0.3  # below it, Newton has landed on the lower half of the PV curve


class PandapowerNet:
    """Buses get the labels `index`. Each of `load_buses` gets one load."""

    def __init__(self, network: Network, index: Ints, load_buses: Ints) -> None:
        self._network, self._index, self.load_buses = network, index, load_buses
        grid, buses = network.grid, network.grid.buses
        self.net = pp.create_empty_network(grid.name, sn_mva=grid.base_mva, add_stdtypes=False)
        pp.create_buses(
            self.net,
            len(buses),
            vn_kv=np.where(buses.base_kv > 0, buses.base_kv, 1.0),
            index=index,
            name=[
                name or str(number) for name, number in zip(buses.name, buses.number, strict=True)
            ],
            type=np.where(buses.auxiliary, "n", "b"),
            zone=buses.area,
            in_service=buses.in_service,
        )
        pp.create_loads(self.net, index[load_buses], p_mw=0.0)
        self._add_shunts()
        self._add_units()
        self.branches = BranchTables(self.net, network, index)
        # Ties leave rounding noise in the mismatch. Their least reactance bounds it.
        z_pu = np.abs(network.ties.z_pu[closed_branches(network)])
        self.noise_pu = float(2e-15 / z_pu.min(initial=1.0))

    def _add_shunts(self) -> None:
        """A bank counts its steps up from 0; its value at step 0 is part of the fixed shunt."""
        system = self._network.system
        part = system.part["shunt"]
        per_step_mva = system.step[part] * np.array([b.mw_per_mvar + 1j for b in system.banks])
        self.bank_rows = pp.create_shunts(
            self.net,
            self._index[[bank.bus for bank in system.banks]],
            q_mvar=-per_step_mva.imag,
            p_mw=per_step_mva.real,
            max_step=(system.last - system.first)[part],
            name=[bank.name or bank.id for bank in system.banks],
        )
        fixed_mva = np.round(shunts_mva(system, system.values(system.first)[part]), 12)
        at = np.flatnonzero(fixed_mva)
        pp.create_shunts(
            self.net, self._index[at], -fixed_mva[at].imag, fixed_mva[at].real, name="fixed"
        )

    def _add_units(self) -> None:
        """pandapower takes one external grid to a bus, so further slacks there are generators."""
        grid, units = self._network.grid, self._network.grid.generators
        self.running = running = running_units(self._network)
        balance = self._network.balance  # with one, only the references fix an angle
        slacks = balance.last_resort if balance else np.flatnonzero(units.slack)
        slacks = slacks[np.argsort(~running[slacks], kind="stable")]
        external = np.sort(slacks[np.unique(units.bus[slacks], return_index=True)[1]])
        self.units = {
            "ext_grid": external,
            "gen": np.setdiff1d(np.flatnonzero(units.regulates), external),
            "sgen": np.flatnonzero(~units.regulates),
        }
        for bus in units.bus[external]:
            pp.create_ext_grid(self.net, self._index[bus], va_degree=grid.buses.va_start_deg[bus])
        pp.create_gens(self.net, self._index[units.bus[self.units["gen"]]], p_mw=0.0)
        pp.create_sgens(self.net, self._index[units.bus[self.units["sgen"]]], p_mw=0.0)
        for table, rows in self.units.items():
            self.net[table]["in_service"] = running[rows]

    def set_devices(self, setting: Floats) -> None:
        system = self._network.system
        self.branches.set(setting)
        above_first = setting[system.part["devices"]] - system.values(system.first)
        steps = (above_first / system.step)[system.part["shunt"]]  # fractional if they are uneven
        self.net.shunt["step"] = self.net.shunt["step"].astype(float)
        self.net.shunt.loc[self.bank_rows, "step"] = np.round(steps, 10)

    def set_units(self, p_mw: Floats, q_mvar: Floats, vm_pu: Floats) -> None:
        """Set each unit's power and each bus's voltage set point."""
        net, rows, bus = self.net, self.units, self._network.grid.generators.bus
        net.ext_grid["vm_pu"] = vm_pu[bus[rows["ext_grid"]]]
        net.gen["vm_pu"], net.gen["p_mw"] = vm_pu[bus[rows["gen"]]], p_mw[rows["gen"]]
        net.sgen["p_mw"], net.sgen["q_mvar"] = p_mw[rows["sgen"]], q_mvar[rows["sgen"]]

    def set_loads(self, load_mva: Complexes) -> None:
        """Set each bus's constant-power load."""
        here = load_mva[self.load_buses]
        self.net.load["p_mw"], self.net.load["q_mvar"] = here.real, here.imag

    def run(self, **options: Any) -> Complexes | None:
        """Return the voltages, NaN where there is no supply; None if there is no solution."""
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # a diverging iteration is a result, not a warning
            try:
                # The same solver on every machine, whatever else is installed.
                pp.runpp(self.net, lightsim2grid=False, numba=False, **options)
            except (pp.LoadflowNotConverged, FloatingPointError):
                return None
        results = self.net.res_bus.loc[self._index]
        vm_pu = results.vm_pu.to_numpy()
        if (vm_pu <= LOWEST_VM_PU).any():
            return None
        return vm_pu * np.exp(1j * np.deg2rad(results.va_degree.to_numpy()))

    def dc_angles_deg(self) -> Floats:
        """Return the angles of pandapower's DC power flow; 0 where it has none."""
        with warnings.catch_warnings(), np.errstate(all="ignore"), suppress(FloatingPointError):
            warnings.simplefilter("ignore")
            pp.rundcpp(self.net, numba=False)
            return np.nan_to_num(self.net.res_bus.va_degree.loc[self._index].to_numpy())
        return np.zeros(len(self._index))
