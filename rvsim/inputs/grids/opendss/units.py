"""A feeder's PV systems, generators and batteries, and the rules of its inverters."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.feeder.circuit import Circuit
from rvsim.grid.feeder import FeederUnit
from rvsim.grid.inverters import Inverter
from rvsim.inputs.grids.common import Findings
from rvsim.inputs.grids.opendss.tables import Nodes

Curve = tuple[tuple[float, float], ...]
_KINDS = {"pvsystem": "pv", "generator": "", "storage": "storage"}
_CONNECTION = ("phases", "bus1", "conn", "kv", "vminpu", "vmaxpu")


class Unit(NamedTuple):
    """One row of the grid's generators."""

    part: FeederUnit
    bus: int
    s_mva: complex = 0j
    rating_mva: float = np.inf
    q_range_mvar: tuple[float, float] = (-np.inf, np.inf)
    vm_pu: float = 1.0
    kind: str = ""
    inverter: Inverter | None = None


def units(circuit: Circuit, nodes: Nodes, findings: Findings) -> Iterator[Unit]:
    controls = list(circuit.enabled("invcontrol"))
    for kind, marked in _KINDS.items():
        for name in circuit.enabled(kind):
            if not (phases := nodes.phases()):
                continue
            element = f"{kind}.{name}"
            s_mva = -complex(*circuit.dss.CktElement.TotalPowers()[:2]) / 1000
            connection = " ".join(f'{key}="{circuit.text(element, key)}"' for key in _CONNECTION)
            part = FeederUnit(element, tuple(phases), connection)
            rating_mva = circuit.number(element, "kva") / 1000
            if kind == "pvsystem" and rating_mva > 0:
                yield _pv_system(circuit, nodes, part, controls, findings)
                continue
            if kind == "generator" and circuit.number(element, "model") == 1:
                s_mva = complex(*(circuit.number(element, key) for key in ("kw", "kvar"))) / 1000
                fixed = circuit.text(element, "status") == "fixed"
                s_mva *= 1 if fixed else circuit.dss.Solution.GenMult()
            else:
                findings.notice(
                    element, "it is scheduled at the kW and kvar of the file's solution"
                )
            yield Unit(part, phases[0], s_mva, rating_mva, (s_mva.imag, s_mva.imag), kind=marked)


def pv_mw(circuit: Circuit, element: str, sun: Floats, temperature: Floats | None = None) -> Floats:
    """Return what a PV system offers at these multiples of its irradiance, before its kVA limit."""
    peak_kw, kva, irradiance, most, cut_in, own_temperature = (
        circuit.number(element, key)
        for key in ("pmpp", "kva", "irradiance", "%pmpp", "%cutin", "temperature")
    )
    temperature = np.full(len(sun), own_temperature) if temperature is None else temperature
    panel_kw = (
        peak_kw * irradiance * sun * _along(_curve(circuit, element, "p-tcurve"), temperature)
    )
    ac_kw = panel_kw * _along(_curve(circuit, element, "effcurve"), panel_kw / kva)
    return np.minimum(ac_kw, peak_kw * most / 100) * (panel_kw >= kva * cut_in / 100) / 1000


def _curve(circuit: Circuit, element: str, key: str) -> Curve:
    if not (name := circuit.text(element, key)):
        return ()
    x, y = (circuit.numbers(f"xycurve.{name}", axis).tolist() for axis in ("xarray", "yarray"))
    return tuple(sorted(dict(zip(x, y, strict=True)).items()))


def _along(curve: Curve, x: Floats) -> Floats:
    """Follow a curve, and beyond its ends their slopes, as OpenDSS does. No curve is 1."""
    if len(curve) < 2:
        return np.full(len(x), curve[0][1] if curve else 1.0)
    knots, values = np.transpose(curve)
    k = np.clip(np.searchsorted(knots, x) - 1, 0, len(knots) - 2)
    return values[k] + (x - knots[k]) * (np.diff(values) / np.diff(knots))[k]


def _pv_system(
    circuit: Circuit, nodes: Nodes, part: FeederUnit, controls: list[str], findings: Findings
) -> Unit:
    element = part.element
    by_kvar = '"kvar"' in circuit.dss.Element.ToJSON().lower()
    kva, most, least = (circuit.number(element, key) for key in ("kva", "kvarmax", "kvarmaxabs"))
    inverter = Inverter(0, kva / 1000, power_factor=circuit.number(element, "pf"), clips_mw=True)
    if by_kvar or not inverter.power_factor:
        share = circuit.number(element, "kvar") / kva
        inverter = replace(inverter, mode="q_of_v", curve=((0.5, share), (1.5, share)))
    for control in (f"invcontrol.{name}" for name in controls):
        listed = re.findall(r"[^\s,\[\]]+", circuit.text(control, "derlist"))
        if not listed or element in listed:
            inverter = _controlled(circuit, nodes, part, control, inverter, findings)
    p_mw = float(pv_mw(circuit, element, np.ones(1))[0])
    q_range_mvar = -min(abs(least), kva) / 1000, min(abs(most), kva) / 1000
    return Unit(part, part.nodes[0], p_mw, kva / 1000, q_range_mvar, kind="pv", inverter=inverter)


def _controlled(
    circuit: Circuit,
    nodes: Nodes,
    part: FeederUnit,
    control: str,
    inverter: Inverter,
    findings: Findings,
) -> Inverter:
    """Return the inverter with an InvControl's curves, in its bus's per unit and its own rating."""
    element, mode = (
        part.element,
        circuit.text(control, "combimode") or circuit.text(control, "mode"),
    )
    kv, kva, peak_kw, most, least = (
        circuit.number(element, key) for key in ("kv", "kva", "pmpp", "kvarmax", "kvarmaxabs")
    )
    base_kv = nodes.phase_kv[part.nodes[0]]
    if circuit.number(element, "phases") > 1:
        rated_pu = kv / math.sqrt(3) / base_kv
    else:
        rated_pu = kv / base_kv if len(part.nodes) == 1 else 1.0
    if mode not in ("voltvar", "voltwatt", "vv_vw", "wattpf"):
        findings.fault(
            control, f"rvsim has no inverter mode {mode}; use VOLTVAR, VOLTWATT or WATTPF"
        )
    if circuit.text(control, "voltage_curvex_ref") != "rated" or circuit.text(
        control, "monbus"
    ).strip("[]"):
        findings.notice(control, "its curves follow the present voltage at the inverter itself")
    if mode in ("voltvar", "vv_vw"):
        of_capability = circuit.text(control, "refreactivepower") != "varmax"
        up, down = (1.0, 1.0) if of_capability else (abs(most) / kva, abs(least) / kva)
        points = _curve(circuit, control, "vvc_curve1")
        curve = tuple((x * rated_pu, y * (up if y > 0 else down)) for x, y in points)
        inverter = replace(inverter, mode="q_of_v", curve=curve, of_capability=of_capability)
    if mode in ("voltwatt", "vv_vw"):
        axis = circuit.text(control, "voltwattyaxis")
        if axis == "pavailablepu":
            findings.notice(control, "its volt-watt curve is taken as a share of Pmpp")
        scale = 1.0 if axis == "kvaratingpu" else peak_kw / kva
        scale *= circuit.number(element, "%pmpp") / 100 if axis == "pctpmpppu" else 1.0
        points = _curve(circuit, control, "voltwatt_curve")
        inverter = replace(inverter, mw_curve=tuple((x * rated_pu, y * scale) for x, y in points))
    if mode == "wattpf":
        curve = tuple((x * peak_kw / kva, y) for x, y in _curve(circuit, control, "wattpf_curve"))
        inverter = replace(inverter, mode="power_factor_of_p", curve=curve)
    if inverter.mode != "power_factor" and not inverter.curve:
        findings.fault(control, "it has no curve for its mode")
    return inverter
