"""Give an exported net the voltage-control equipment that a plain power flow does not need."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control.controller.station_control import BinarySearchControl
from scipy.optimize import brentq

from rvsim.arrays import Ints
from rvsim.flow.pandapower.net import PandapowerNet
from rvsim.results.export.point import OperatingPoint

_NO_CAPACITOR_MVAR = 1e-9
_STATCOM_X_PU = 1e-3  # pandapower needs a coupling reactance; it changes only the inner voltage


def add_step_tables(model: PandapowerNet, point: OperatingPoint) -> None:
    """Give devices with uneven steps a characteristic table and their whole position."""
    net, system = model.net, point.network.system
    positions = system.positions(point.setting)
    shunt_rows, trafo_rows = [], []
    for k, (row, bank) in enumerate(
        zip(model.bank_rows, system.banks, strict=True), len(system.taps)
    ):
        if table := bank.steps.table:
            columns = ["step_dependency_table", "id_characteristic_table", "step"]
            net.shunt.loc[row, columns] = [True, row, positions[k] - bank.steps.first]
            for step, mvar in enumerate(value - table[0] for value in table):
                shunt_rows.append((row, step, -mvar, mvar * bank.mw_per_mvar))
    taps, _, _, neutrals = model.branches.tap_links
    for row, k, neutral in zip(model.branches.tap_rows, taps, neutrals, strict=True):
        if (steps := system.taps[k].steps).table:
            columns = ["tap_dependency_table", "id_characteristic_table", "tap_pos"]
            net.trafo.loc[row, columns] = [True, row, positions[k]]
            impedance = net.trafo.loc[row, ["vk_percent", "vkr_percent"]].tolist()
            ratios = steps.values / (steps.zero + steps.step * neutral)
            trafo_rows += [(row, n, r, 0.0, *impedance) for n, r in enumerate(ratios, steps.first)]
    for name, rows, columns in (
        ("shunt", shunt_rows, ["q_mvar", "p_mw"]),
        ("trafo", trafo_rows, ["voltage_ratio", "angle_deg", "vk_percent", "vkr_percent"]),
    ):
        if rows:
            table_columns = ["id_characteristic", "step", *columns]
            net[f"{name}_characteristic_table"] = pd.DataFrame(rows, columns=table_columns)


def add_regulation(model: PandapowerNet, point: OperatingPoint, index: Ints) -> list[str]:
    """Replace generators by SVCs, STATCOMs and station controllers, and return notes on that."""
    network, grid = point.network, point.network.grid
    rows = {unit: row for row, unit in enumerate(model.units["gen"].tolist())}
    bus, running = grid.generators.bus, network.regulating
    notices, replaced = [], []
    for target in np.unique(network.target[point.remote]):
        units = np.flatnonzero(running & (network.target[bus] == target)).tolist()
        _add_station_controller(model, point, {unit: rows[unit] for unit in units}, index, target)
        replaced += units
    if replaced:
        notices.append(
            f"the generators at bus {point.buses(point.remote)} regulate a remote bus: they are "
            "static generators at this hour's Mvar, with a station controller for run_control"
        )
    alone = (network.by_bus(running) == 1) & (point.flow.at_limit == 0)
    kept = np.zeros(network.size, bool)
    for unit in np.setdiff1d(
        np.flatnonzero(running & (grid.limit_exponent > 0)), replaced
    ).tolist():
        if alone[bus[unit]]:
            _add_compensator(model, point, unit, int(index[bus[unit]]))
            replaced.append(unit)
        else:
            kept[bus[unit]] = True
    if kept.any():
        notices.append(
            f"the SVC or STATCOM at bus {point.buses(kept)} is at a limit or shares its bus, so it "
            "is a generator, with the reactive limits that it has at this hour's voltage"
        )
    model.net.gen = model.net.gen.drop([rows[unit] for unit in replaced])
    return notices


def _add_station_controller(
    model: PandapowerNet, point: OperatingPoint, rows: dict[int, int], index: Ints, target: int
) -> None:
    net, regulation, units = model.net, point.network.grid.regulation, list(rows)
    old = net.gen.loc[list(rows.values())]
    copied = ("p_mw", "name", "type", "sn_mva", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
    columns = {name: old[name].to_numpy() for name in copied}
    net.sgen = net.sgen.astype({"name": object, "type": object})  # numbers, while it is empty
    new = pp.create_sgens(net, old.bus, q_mvar=point.generation_mva[units].imag, **columns)
    BinarySearchControl(
        net,
        ctrl_in_service=True,
        output_element="sgen",
        output_variable="q_mvar",
        output_element_index=[int(row) for row in new],
        output_element_in_service=[True] * len(units),
        output_values_distribution=[regulation[u].share if u in regulation else 100 for u in units],
        input_element="res_bus",
        input_variable="vm_pu",
        input_element_index=[int(index[target])],
        set_point=round(float(point.vm_pu[target]), 9),
        control_modus="V_ctrl",
    )


def _add_compensator(model: PandapowerNet, point: OperatingPoint, unit: int, label: int) -> None:
    net, grid = model.net, point.network.grid
    units, base_kv = grid.generators, net.bus.vn_kv[label]
    low, high, vm_pu = units.q_min_mvar[unit], units.q_max_mvar[unit], point.vm_pu[units.bus[unit]]
    name = units.name[unit] or grid.generator_labels[unit]
    if grid.limit_exponent[unit] == 1:
        x_ohm, angle_deg = _STATCOM_X_PU * base_kv**2 / grid.base_mva, point.va_deg[units.bus[unit]]
        row = pp.create_ssc(net, label, 0.0, x_ohm, vm_pu, vm_pu, angle_deg, name=name)
        limits = [limit if np.isfinite(limit) else np.nan for limit in (low, high)]
        net.ssc.loc[row, ["min_q_mvar", "max_q_mvar"]] = limits
        return
    # The share of the reactor that conducts at a firing angle a is (2 (pi - a) + sin 2a) / pi.
    share = np.clip(
        (high - point.generation_mva[unit].imag / vm_pu**2) / (high - low), 1e-9, 1 - 1e-9
    )
    angle = brentq(lambda a: 2 * (np.pi - a) + np.sin(2 * a) - np.pi * share, np.pi / 2, np.pi)
    reactor_ohm, capacitor_ohm = (
        base_kv**2 / (high - low),
        -(base_kv**2) / (high or _NO_CAPACITOR_MVAR),
    )
    pp.create_svc(net, label, reactor_ohm, capacitor_ohm, vm_pu, np.rad2deg(angle), name=name)
