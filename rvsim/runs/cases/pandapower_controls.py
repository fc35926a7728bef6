"""Give an exported net the voltage-control equipment that a plain power flow does not need."""

import pandas as pd

from rvsim.flow.pandapower.net import PandapowerNet
from rvsim.runs.cases.point import OperatingPoint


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
