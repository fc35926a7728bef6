"""Reads an OpenDSS feeder as a grid of phase nodes, in the state that its own controls leave."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rvsim.errors import refuse
from rvsim.flow.feeder.circuit import Circuit
from rvsim.grid.feeder import Feeder, FeederUnit
from rvsim.grid.model import Branches, Buses, Generators, Grid, Sites, numbered
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.inputs.grids.common import XS_PU, Findings
from rvsim.inputs.grids.opendss import tables
from rvsim.inputs.grids.opendss.script import Script
from rvsim.inputs.grids.opendss.units import Unit, units

BAND_PU = (0.95, 1.05)  # range A of ANSI C84.1
_NO_BAND_PU, _SOURCE_BAND_PU = (0.0, 2.0), (0.9, 1.1)
_IDLE_CONTROLS = ("expcontrol", "storagecontroller", "gendispatcher", "fuse", "recloser", "relay")


def read_feeder(path: Path, findings: Findings, root: Path | None = None) -> Grid:
    """Read a master file. With a `root`, it may name no file outside that folder."""
    script, circuit = Script(path, findings, root), Circuit()
    text = _build(circuit, script, path, findings)
    nodes = tables.Nodes(circuit)
    generators, paths = list(units(circuit, nodes, findings)), list(tables.paths(circuit, nodes))
    sources = list(_sources(circuit, nodes, paths))
    generators = [*sources, *generators]
    elements = [one.element for one in paths]
    taps = dict(tables.regulators(circuit, elements))
    banks = dict(tables.capacitors(circuit, nodes, findings))
    loads, load_index = tables.loads(circuit, nodes)
    if not len(loads):
        findings.fault("", "the circuit has no load")
    elif all(load.IsDelta() for load in circuit.dss.Loads):
        findings.notice("", "every load is between phases, but limits are on voltages to ground")
    for kind in _IDLE_CONTROLS:
        if next(circuit.enabled(kind), None):
            findings.notice(kind, "these act in the file's first solution only")
    findings.stop_on_faults()
    feeder = Feeder(
        text,
        np.isin(np.arange(len(nodes.labels)), loads.bus),
        nodes.three_phase(),
        load_index,
        tuple(elements),
        np.array([one.terminals for one in paths]).T.copy(),
        np.array([one.conductors for one in paths]).T.copy(),
        np.array([one.shares for one in paths]).T.copy(),
        tuple(unit.part for unit in generators),
        {tap.id: part for tap, part in taps.items()} | {b.id: part for b, part in banks.items()},
        tuple(replace(u.inverter, unit=k) for k, u in enumerate(generators) if u.inverter),
        script.yearly,
    )
    buses, table = _buses(nodes, feeder, sources), _generators(generators, len(sources))
    grid = Grid(
        circuit.dss.Circuit.Name(),
        1.0,
        buses,
        _branches(paths, buses),
        table,
        loads,
        tuple(taps),
        tuple(banks),
        sites=Sites(_conductor_labels(elements), dict(enumerate(table.name))),
        held_units=tuple(range(len(sources))),
        unit_kinds={k: unit.kind for k, unit in enumerate(generators) if unit.kind},
        coordinates={
            label: script.coordinates[site]
            for label, site in zip(nodes.labels, nodes.sites, strict=True)
            if site in script.coordinates
        },
        feeder=feeder,
    )
    return _without_islands(grid, findings)


def _build(circuit: Circuit, script: Script, path: Path, findings: Findings) -> str:
    """Build and solve the circuit, and return the script that builds it again."""
    lines = []
    for line, file, number in script.lines:
        try:
            if line != "solve":
                circuit.dss.Text.Command(line)
            elif not circuit.settle():
                continue
        except circuit.error as error:
            raise refuse(file, f"line {number}", _message(error)) from None
        lines.append(line)
    try:
        circuit.run("makebuslist")
        if not all(_bases_kv(circuit)):  # buses that came after the file's own call
            if not any(line.startswith("set voltagebases") for line in lines):
                cause = "its buses have no base voltage; add `Set VoltageBases=[12.47 0.48]`, in kV"
                raise refuse(path, "", cause)
            lines.append("calcvoltagebases")
        text = "\n".join(lines)
        circuit.run(f"clear\n{text}")  # exactly as every engine will
        if not circuit.settle():
            findings.notice("", "the file's controls do not come to rest in 100 rounds")
    except circuit.error as error:
        raise refuse(path, "", _message(error)) from None
    if not circuit.dss.Solution.Converged() or not np.isfinite(circuit.volts()).all():
        raise refuse(path, "", "OpenDSS finds no solution for the feeder as the file gives it")
    return text


def _bases_kv(circuit: Circuit) -> list[float]:
    dss = circuit.dss
    return [
        dss.Bus.kVBase() for k in range(dss.Circuit.NumBuses()) if dss.Circuit.SetActiveBusi(k) >= 0
    ]


def _message(error: Exception) -> str:
    return "OpenDSS says: " + " ".join(str(error.args[-1]).split())[:300]


def _sources(circuit: Circuit, nodes: tables.Nodes, paths: list[tables.Path]) -> list[Unit]:
    """Return a slack unit for each voltage source, and add the paths from it to its phases."""
    found = []
    for name in circuit.enabled("vsource"):
        element, terminal = f"vsource.{name}", nodes.of_element()[0].tolist()
        if max(terminal) < 0:
            continue
        bus = nodes.add_source(element, max(terminal))
        paths += [
            tables.Path(element, (bus, node), (0, 0), (c, c), (-1.0, 1.0))
            for c, node in enumerate(terminal)
            if node >= 0
        ]
        found.append(Unit(FeederUnit(element, (bus,)), bus, vm_pu=circuit.number(element, "pu")))
    return found


def _buses(nodes: tables.Nodes, feeder: Feeder, sources: list[Unit]) -> Buses:
    size = len(nodes.labels)
    low_pu, high_pu = np.where(feeder.loaded[:, None], BAND_PU, _NO_BAND_PU).T.copy()
    for source in sources:
        low_pu[source.bus] = min(_SOURCE_BAND_PU[0], source.vm_pu - 0.05)
        high_pu[source.bus] = max(_SOURCE_BAND_PU[1], source.vm_pu + 0.05)
    return Buses(
        number=np.array(nodes.labels),
        name=tuple(nodes.sites),
        in_service=np.ones(size, bool),
        auxiliary=np.array(nodes.auxiliary),
        area=np.ones(size, np.int64),
        base_kv=np.array(nodes.phase_kv) * np.sqrt(3),
        vm_min_pu=low_pu,
        vm_max_pu=high_pu,
        shunt_mva=np.zeros(size, complex),
        vm_start_pu=np.ones(size),
        va_start_deg=np.zeros(size),
    )


def _branches(paths: list[tables.Path], buses: Buses) -> Branches:
    from_bus, to_bus = np.array([one.buses for one in paths], np.int64).T.copy()
    wound = np.array([one.element.startswith(("transformer", "autotrans")) for one in paths])
    rating_mva = np.array([one.amps for one in paths]) * buses.base_kv[from_bus] / np.sqrt(3) / 1000
    ones, zeros = np.ones(len(paths)), np.zeros(len(paths), complex)
    z_pu = np.full(len(paths), 1j)  # never used: OpenDSS has the impedances
    return Branches(
        name=tuple(one.element.partition(".")[2] for one in paths),
        from_bus=from_bus,
        to_bus=to_bus,
        in_service=np.array([one.closed for one in paths]),
        transformer=wound,
        z_pu=z_pu,
        z_back_pu=z_pu,
        y_from_pu=zeros,
        y_to_pu=zeros,
        ratio=ones,
        ratio_to=ones,
        shift_deg=0 * ones,
        rating_mva=rating_mva,
        rated_by_current=np.ones(len(paths), bool),
        rating_to_mva=np.where(wound, np.inf, rating_mva),
    )


def _conductor_labels(elements: list[str]) -> dict[int, str]:
    """Return `line.l1.1`, `line.l1.2` and so on."""
    counts, labels = dict[str, int](), {}
    for k, element in enumerate(elements):
        numbered(element, counts)
        labels[k] = f"{element}.{counts[element]}"
    return labels


def _generators(found: list[Unit], sources: int) -> Generators:
    slack, s_mva = np.arange(len(found)) < sources, np.array([u.s_mva for u in found], complex)
    low_mvar, high_mvar = np.array([unit.q_range_mvar for unit in found]).T.copy()
    return Generators(
        name=tuple(unit.part.element.partition(".")[2] for unit in found),
        bus=np.array([unit.bus for unit in found], np.int64),
        in_service=np.ones(len(found), bool),
        slack=slack,
        regulates=slack,
        p_mw=s_mva.real.copy(),
        q_mvar=s_mva.imag.copy(),
        vm_pu=np.array([unit.vm_pu for unit in found]),
        p_min_mw=np.where(slack, -np.inf, np.minimum(s_mva.real, 0)),
        p_max_mw=np.where(slack, np.inf, np.maximum(s_mva.real, 0)),
        q_min_mvar=low_mvar,
        q_max_mvar=high_mvar,
        rating_mva=np.array([unit.rating_mva if unit.part.connection else 1.0 for unit in found]),
        xs_pu=np.full(len(found), XS_PU),
    )


def _without_islands(grid: Grid, findings: Findings) -> Grid:
    """Take the nodes that no source reaches out of service, with their loads."""
    live = Network(System(grid)).live
    for name in np.array(grid.loads.name)[~live[grid.loads.bus]].tolist():
        findings.notice(f"load.{name}", "no source reaches it, so it is left out")
    return replace(
        grid,
        buses=replace(grid.buses, in_service=live),
        loads=replace(grid.loads, in_service=live[grid.loads.bus]),
        notices=findings.notices,
    )
