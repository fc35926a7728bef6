"""A network as circuit elements, for exports and checks. It uses none of our admittances."""

import numpy as np

from rvsim.arrays import Bools, Complexes, Floats
from rvsim.grid.network import Network
from rvsim.grid.system import System


def closed_branches(network: Network) -> Bools:
    buses, branches = network.grid.buses, network.grid.branches
    closed = branches.in_service & ~np.isin(range(len(branches)), list(network.outages.branches))
    return closed & buses.in_service[branches.from_bus] & buses.in_service[branches.to_bus]


def running_units(network: Network) -> Bools:
    buses, units = network.grid.buses, network.grid.generators
    running = units.in_service & ~np.isin(range(len(units)), list(network.outages.generators))
    return running & buses.in_service[units.bus]


def winding_ratios(system: System, setting: Floats) -> Floats:
    """Return the ratios at the from end and at the to end, shaped (2, branches)."""
    ratios = np.array([system.grid.branches.ratio, system.grid.branches.ratio_to], float)
    for tap, value in zip(system.taps, setting[system.part["tap"]], strict=True):
        for winding in tap.windings:
            end = int(winding.side == "to")
            ratios[end, winding.branch] = winding.scale * value**winding.exponent
    return ratios


def shunts_mva(system: System, bank_mvar: Floats) -> Complexes:
    """Return each bus's G + jB at 1 pu, with the banks at these values."""
    total = system.grid.buses.shunt_mva.astype(complex)
    for bank, mvar in zip(system.banks, bank_mvar, strict=True):
        total[bank.bus] += (mvar - bank.included_mvar) * (bank.mw_per_mvar + 1j)
    return total


def set_points_pu(system: System, setting: Floats) -> Floats:
    """Return each bus's voltage set point; 1 where there is none."""
    vm_pu = np.ones(len(system.grid.buses))
    vm_pu[system.vm_buses] = setting[system.part["vm"]]
    return vm_pu


def demand_mva(load_mva: Complexes, vm_pu: Floats) -> Complexes:
    """Return what each bus's `Injections.load_mva` draws at these voltages."""
    power, current, impedance = load_mva
    return power + current * vm_pu + impedance * vm_pu**2
