"""Convert a pandapower net to a grid: its buses, switches and lines, and then the rest."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet

from rvsim.grid.model import Grid
from rvsim.inputs.grids.common import Findings
from rvsim.inputs.grids.pandapower.controllers import read_controllers
from rvsim.inputs.grids.pandapower.equipment import add_equipment
from rvsim.inputs.grids.pandapower.geodata import coordinates
from rvsim.inputs.grids.pandapower.rows import Net, Row
from rvsim.inputs.grids.pandapower.transformers import add_transformers, rating_mva
from rvsim.inputs.grids.parts import Branch, Bus

_NOT_MODELLED = {
    "tcsc": "a controlled series capacitor",
    **dict.fromkeys(("vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"), "a converter"),
}
_OPTIONS_NOT_MODELLED = ("tdpf", "enforce_p_lims")
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_ALPHA_PER_K = 4.03e-3  # of aluminium's resistance


def from_net(tables: Mapping[str, Any], name: str, findings: Findings) -> Grid:
    if not isinstance(tables, Mapping) or not isinstance(tables.get("bus"), pd.DataFrame):
        findings.fault("", "this is no pandapower network: it has no bus table")
        findings.stop_on_faults()
    net = Net(tables, findings)
    buses = _buses(net)
    net.dead_buses = {number for number, bus in buses.items() if not bus.in_service}
    _join(net, buses)
    _refuse_the_rest(net)
    read_controllers(net)
    for row in net.rows("line"):
        _add_line(net, row)
    add_transformers(net)
    for row in net.rows("impedance"):
        _add_impedance(net, row)
    for row in net.rows("switch"):
        _add_switch_branch(net, row)
    add_equipment(net)
    net.parts.coordinates = coordinates(tables)
    return _with_slack_weights(net, net.parts.grid(name))


def _with_slack_weights(net: Net, grid: Grid) -> Grid:
    """Keep the weights, unless they are unused and only pandapower's own for external grids."""
    units, shared = net.parts.generators, net.options.flag("distributed_slack")
    weights = {k: unit.slack_weight for k, unit in enumerate(units) if unit.slack_weight}
    if shared and not weights:
        cause = "distributed_slack is on, but every slack_weight is 0; give a generator one"
        net.findings.fault("user_pf_options", cause)
        net.findings.stop_on_faults()
    if shared or any(not units[k].slack or weight != 1 for k, weight in weights.items()):
        return replace(grid, shares_slack=shared, slack_weights=weights)
    return grid


def _refuse_the_rest(net: Net) -> None:
    for table, what in _NOT_MODELLED.items():
        for row in net.rows(table):
            row.fault(f"{what} cannot be modelled; replace it, or set in_service to false")
    for table in ("line_dc", "load_dc", "source_dc"):
        for row in net.rows(table):
            if row.on:
                row.notice("left out: no converter in service joins the DC grid to the AC grid")
    for option in _OPTIONS_NOT_MODELLED:
        if net.options.flag(option):
            net.findings.fault("user_pf_options", f"{option} cannot be modelled; turn it off")


def _buses(net: Net) -> dict[int, Bus]:
    buses: dict[int, Bus] = {}
    for row in net.rows("bus"):
        whole = isinstance(row.index, int | float) and abs(row.index) < 2**53 and row.index % 1 == 0
        if not whole or row.index in buses:
            net.findings.fault(str(row), "each bus needs a whole number of its own as its index")
            continue
        zone = row.text("zone").removesuffix(".0")
        buses[int(row.index)] = Bus(
            int(row.index),
            row.name,
            row.positive("vn_kv"),
            row.on,
            area=int(zone) if zone.isdecimal() and len(zone) < 10 else 1,
            vm_min_pu=row.optional("min_vm_pu"),
            vm_max_pu=row.optional("max_vm_pu"),
        )
    if not buses:
        net.findings.fault("bus", "the table is empty")
    net.findings.stop_on_faults()
    return buses


def _join(net: Net, buses: dict[int, Bus]) -> None:
    """Merge buses joined by closed switches into the lowest-numbered, with the tightest limits."""
    joined = DisjointSet(buses)
    for row in net.rows("switch"):
        kind, closed = row.text("et"), row.flag("closed", True)
        number = row.bus_number("bus", buses)
        if kind in _SWITCHED:
            end = (_SWITCHED[kind], row.optional("element"), number)
            if not closed:
                net.open_ends.add((end[0], row.number("element"), number))
            elif (limit_mva := _switch_rating_mva(row, buses[number])) < math.inf:
                net.switch_mva[end] = min(limit_mva, net.switch_mva.get(end, math.inf))
        elif kind != "b":
            row.fault("et must be b, l, t or t3")
        elif closed and not _is_branch(row):
            near, far = buses[number], buses[row.bus_number("element", buses)]
            if near.in_service and far.in_service:
                joined.merge(near.number, far.number)
                if near.base_kv != far.base_kv:
                    row.notice("it joins buses of different vn_kv; the lower-numbered one's holds")
    for first, *others in map(sorted, joined.subsets()):
        bus = buses[first]
        for other in (buses[number] for number in others):
            bus.vm_min_pu = float(np.fmax(bus.vm_min_pu, other.vm_min_pu))
            bus.vm_max_pu = float(np.fmin(bus.vm_max_pu, other.vm_max_pu))
        net.parts.index |= dict.fromkeys([first, *others], len(net.parts.buses))
        net.parts.buses.append(bus)


def _add_line(net: Net, row: Row) -> None:
    parts, sides = net.parts, ("from_bus", "to_bus")
    # As in pandapower, a line to a bus that is out of service is open at that end.
    cut = [net.is_open(row, s) or not parts.buses[net.bus(row, s)].in_service for s in sides]
    on = row.on and not (any if net.options.flag("neglect_open_switch_branches") else all)(cut)
    near, far = (net.end(row, side, on and is_cut) for side, is_cut in zip(sides, cut, strict=True))
    base_kv = parts.buses[near].base_kv
    base_ohm = base_kv**2 / parts.base_mva
    length_km, parallel = row.number("length_km"), row.positive("parallel", 1)
    r_ohm_per_km = row.number("r_ohm_per_km")
    if net.options.flag("consider_line_temperature"):
        warmer_k = row.number("temperature_degree_celsius") - 20
        r_ohm_per_km *= 1 + row.number("alpha", _ALPHA_PER_K) * warmer_k
    z_pu = complex(r_ohm_per_km, row.number("x_ohm_per_km")) * length_km / parallel / base_ohm
    b_us_per_km = 2 * math.pi * net.f_hz * row.number("c_nf_per_km", 0) * 1e-3
    y_us = complex(row.number("g_us_per_km", 0), b_us_per_km) * length_km * parallel
    y_end_pu = y_us * 1e-6 * base_ohm / 2
    line = Branch(row.name, near, far, on, z_pu, z_pu, y_end_pu, y_end_pu, rated_by_current=True)
    own_mva = rating_mva(row, math.sqrt(3) * base_kv * row.optional("max_i_ka"))
    line.rating_mva, line.rating_to_mva = (net.end_rating_mva(row, s, own_mva) for s in sides)
    line.site = net.site(row, *sides)
    parts.branches.append(line)


def _add_impedance(net: Net, row: Row) -> None:
    to_ours = net.parts.base_mva / row.positive("sn_mva")
    z_pu, z_back_pu = (
        complex(row.number(f"r{way}_pu"), row.number(f"x{way}_pu")) * to_ours
        for way in ("ft", "tf")
    )
    y_from_pu, y_to_pu = (
        complex(row.number(f"g{end}_pu", 0), row.number(f"b{end}_pu", 0)) / to_ours for end in "ft"
    )
    if bool(z_pu) != bool(z_back_pu):
        row.fault("it has no impedance in one direction only; give it one in both")
    near, far = net.bus(row, "from_bus"), net.bus(row, "to_bus")
    site = net.site(row, "from_bus", "to_bus")
    net.parts.branches.append(
        Branch(row.name, near, far, row.on, z_pu, z_back_pu, y_from_pu, y_to_pu, site=site)
    )


def _switch_rating_mva(row: Row, bus: Bus) -> float:
    rated_ka = row.optional("in_ka")
    return math.sqrt(3) * bus.base_kv * rated_ka if rated_ka > 0 else math.inf


def _is_branch(switch: Row) -> bool:
    """Whether a switch between buses has an impedance, or a rating that its flow must keep."""
    rated = switch.flag("closed", True) and 0 < switch.optional("in_ka") < math.inf
    return switch.number("z_ohm", 0) > 0 or rated


def _add_switch_branch(net: Net, row: Row) -> None:
    if row.text("et") != "b" or not _is_branch(row):
        return
    z_ohm = max(row.number("z_ohm", 0), 0)
    near, far = net.bus(row), net.bus(row, "element")
    angle = complex(net.options.number("switch_rx_ratio", 2), 1)
    z_pu = z_ohm * angle / abs(angle) * net.parts.base_mva / net.parts.buses[near].base_kv ** 2
    closed, site = row.flag("closed", True), net.site(row, "bus", "element")
    switch = Branch(row.name, near, far, closed, z_pu, z_pu, rated_by_current=True, site=site)
    switch.rating_mva = _switch_rating_mva(row, net.parts.buses[near])
    if z_ohm or near != far:  # else switches without a rating bypass it
        net.parts.branches.append(switch)
