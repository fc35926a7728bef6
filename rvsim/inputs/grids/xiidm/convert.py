"""Convert an XIIDM network to a grid: its branches, what stands at its buses, and its slacks."""

import math
from pathlib import Path

from rvsim.grid.devices import Bank, Steps
from rvsim.grid.model import Grid
from rvsim.inputs.grids.common import Findings
from rvsim.inputs.grids.parts import MOST_POSITIONS, Generator, Load, compensator, started
from rvsim.inputs.grids.slacks import grid_with_slacks
from rvsim.inputs.grids.xiidm.branches import BranchReader, voltage_band
from rvsim.inputs.grids.xiidm.network import Network, Row, label

_KINDS = {"SOLAR": "pv", "WIND": "wind"}


def read_xiidm(path: Path, findings: Findings) -> Grid:
    network = Network(path, findings)
    _check_unmodelled(network)
    _add_boundaries(network, BranchReader(network).add_all())
    _add_loads(network)
    _add_shunts(network)
    units = _add_units(network)
    _add_svcs(network)
    shares = network.extension("coordinatedReactiveControl")
    for id in shares.keys() & units:
        network.parts.generators[units[id]].share = shares[id]["q_percent"]
    ranks = network.extension("referencePriorities")
    priorities = {units[id]: row["priority"] for id, row in ranks.items() if id in units}
    slacks = network.extension("slackTerminal").values()
    references = {network.solved_buses.get(row["bus_id"], -1) for row in slacks}
    return grid_with_slacks(network.parts, path.stem, priorities, references)


def _check_unmodelled(network: Network) -> None:
    findings = network.findings
    for row in network.rows("identifiables"):
        if row["type"] in ("VOLTAGE_SOURCE_CONVERTER", "LINE_COMMUTATED_CONVERTER"):
            findings.fault(
                repr(row["id"]), "a detailed DC grid cannot be modelled; use an hvdcLine"
            )
        elif row["type"] == "OVERLOAD_MANAGEMENT_SYSTEM":
            findings.notice(repr(row["id"]), "an overload management system does not act")
    for id, row in network.extension("hvdcAngleDroopActivePowerControl").items():
        if row["enabled"]:
            findings.fault(f"DC link {id!r}", "AC emulation cannot be modelled; switch it off")
    for id, row in network.extension("standbyAutomaton").items():
        if row["standby"] or row["b0"]:
            findings.fault(f"SVC {id!r}", "a standby automaton cannot be modelled; remove it")
    for row in network.rows("voltage_angle_limits"):
        findings.notice(repr(row["id"]), "a limit on an angle is not checked")


def _add_boundaries(network: Network, numbers: dict[str, int]) -> None:
    """A boundary line without a partner has the load and generation of the far side."""
    parts, generation = network.parts, network.by("boundary_lines_generation", "id")
    for row in network.rows("boundary_lines"):
        if row["paired"]:
            continue
        bus, on = parts.index[numbers[row["id"]]], row["connected"]
        parts.buses[bus].in_service = on
        parts.loads.append(Load(label(row), bus, on, complex(row["p0"], row["q0"])))
        for source in generation[row["id"],]:
            unit = Generator(
                label(row), bus, on, _given(source["target_p"]), _given(source["target_q"])
            )
            if source["voltage_regulator_on"]:
                unit.regulates, unit.vm_pu = True, source["target_v"] / parts.buses[bus].base_kv
            if unit.regulates or unit.p_mw or unit.q_mvar:
                parts.generators.append(unit)


def _add_loads(network: Network) -> None:
    for row in network.rows("loads"):
        load = Load(label(row), network.bus(row), row["connected"], complex(row["p0"], row["q0"]))
        load.site, model = str(network.number(row)), network.load_models.get(row["id"], {})
        if "np" in model:
            p, q = float(model["np"]), float(model["nq"])
            load.current_share = complex(p * (2 - p), q * (2 - q))
            load.impedance_share = complex(p * (p - 1), q * (q - 1)) / 2
            if not {p, q} <= {0, 1, 2}:
                what = "its exponent is matched, at 1 pu, by a quadratic in the voltage"
                network.findings.notice(f"load {load.name!r}", what)
        elif model:
            load.current_share, load.impedance_share = (
                complex(float(model[f"c{power}p"]), float(model[f"c{power}q"])) for power in "12"
            )
        network.parts.loads.append(load)
    for row in network.rows("buses"):
        if s_mva := complex(_given(row["fictitious_p0"]), _given(row["fictitious_q0"])):
            network.parts.loads.append(
                Load(label(row), network.solved_buses[row["id"]], True, s_mva)
            )


def _add_shunts(network: Network) -> None:
    """A bank that is disconnected is a bank that is off."""
    linear = network.by("linear_shunt_compensator_sections", "id")
    nonlinear = network.by("non_linear_shunt_compensator_sections", "id")
    live = network.by("buses", "voltage_level_id")
    for row in network.rows("shunt_compensators"):
        siemens = [complex(_given(section["g"]), section["b"]) for section in nonlinear[row["id"],]]
        for each in linear[row["id"],]:
            counts = range(1, min(each["max_section_count"], MOST_POSITIONS) + 1)
            siemens = [
                k * complex(_given(each["g_per_section"]), each["b_per_section"]) for k in counts
            ]
        bus, number, place = network.bus(row), network.number(row), f"shunt {label(row)!r}"
        if not network.parts.buses[bus].in_service:  # behind an open switch
            if len(busbars := live[row["voltage_level_id"],]) != 1:
                network.findings.notice(place, "it is switched off, and its busbar is not known")
                continue
            bus = network.solved_buses[busbars[0]["id"]]
            number = network.parts.buses[bus].number
        totals_mva = [y * network.base_kv(row) ** 2 for y in (0j, *siemens)]
        position = min(row["section_count"], len(siemens)) if row["connected"] else 0
        network.parts.buses[bus].shunt_mva += totals_mva[position]
        if (steps := Steps.of_values(0, [total.imag for total in totals_mva])) is None:
            what = "its Mvar do not rise or fall with each section; it is held as it stands"
            network.findings.notice(place, what)
            continue
        bank = Bank(
            f"shunt:{number}",
            started(steps, position, place, None),
            bus,
            totals_mva[position].imag,
            totals_mva[-1].real / totals_mva[-1].imag,
            name=label(row),
            regulator=voltage_band(network, row),
        )
        network.parts.add_bank(bank, steps.last == position == 1 and not bank.regulator)


def _add_units(network: Network) -> dict[str, int]:
    """Add generators, batteries and converters. Return the index of each, by its id."""
    links_mw, curves = _links_mw(network), network.by("reactive_capability_curve_points", "id")
    tables = {"generators": "", "batteries": "storage"}
    tables |= dict.fromkeys(("vsc_converter_stations", "lcc_converter_stations"), "dc_link")
    indices = {}
    for table, kind in tables.items():
        for row in network.rows(table):
            p_mw = links_mw.get(row["id"], 0.0) if kind == "dc_link" else row["target_p"]
            unit = Generator(label(row), network.bus(row), row["connected"], p_mw)
            unit.kind = _KINDS.get(row.get("energy_source", ""), kind)
            unit.p_min_mw = _given(row.get("min_p", p_mw), -math.inf)
            unit.p_max_mw = _given(row.get("max_p", p_mw), math.inf)
            unit.rating_mva = row.get("rated_s", math.nan)
            unit.q_min_mvar = _given(row.get("min_q", math.nan), -math.inf)
            unit.q_max_mvar = _given(row.get("max_q", math.nan), math.inf)
            unit.q_curve = tuple(
                sorted((c["p"], c["min_q"], c["max_q"]) for c in curves[row["id"],])
            )
            if "power_factor" in row:
                unit.q_mvar = -abs(p_mw * math.tan(math.acos(row["power_factor"])))
            else:
                unit.q_mvar = _given(row["local_target_q"])
            _place_unit(network, row, unit)
            indices[row["id"]] = len(network.parts.generators)
            network.parts.generators.append(unit)
    return indices


def _place_unit(network: Network, row: Row, unit: Generator) -> None:
    """Give a unit its site, and the bus and voltage that it holds."""
    unit.site, place = str(network.number(row)), f"generator {unit.name!r}"
    if not (unit.in_service and row.get("regulating")):
        return
    bus = network.solved_buses.get(row.get("regulated_bus_id", row["bus_id"]))
    if row["regulation_mode"].startswith("VOLTAGE") and bus is not None:
        target_kv = row.get("target_v", _given(row["regulation_value"], row["local_target_v"]))
        if 0.5 < (vm_pu := target_kv / network.parts.buses[bus].base_kv) < 1.5:
            unit.regulates, unit.regulated_bus, unit.vm_pu = True, bus, vm_pu
        else:
            what = "its control's target is far from the bus's voltage, and is not used"
            network.findings.notice(place, what)
    elif row["regulated_element_id"] not in ("", row["id"]):
        network.findings.notice(
            place, "its control is not of a live bus's voltage, and does not act"
        )


def _links_mw(network: Network) -> dict[str, float]:
    """Return the MW that each converter of a running link gives to the AC grid."""
    stations = {
        row["id"]: row
        for kind in ("vsc", "lcc")
        for row in network.rows(f"{kind}_converter_stations")
    }
    given_mw = {}
    for link in network.rows("hvdc_lines"):
        ends = [stations[link[f"converter_station{side}_id"]] for side in "12"]
        sender, receiver = ends if link["converters_mode"].startswith("SIDE_1_RECT") else ends[::-1]
        if sender["connected"] and receiver["connected"]:
            dc_mw = link["target_p"] * (1 - sender["loss_factor"] / 100)
            dc_mw -= link["r"] * (dc_mw / link["nominal_v"]) ** 2
            given_mw[sender["id"]] = -link["target_p"]
            given_mw[receiver["id"]] = dc_mw * (1 - receiver["loss_factor"] / 100)
    return given_mw


def _add_svcs(network: Network) -> None:
    for row in network.rows("static_var_compensators"):
        if not (row["connected"] and row["regulating"]):
            continue
        squared_kv = network.base_kv(row) ** 2
        low, high = (
            _given(row[n], s * math.inf) * squared_kv for n, s in (("b_min", -1), ("b_max", 1))
        )
        unit = compensator("svc", label(row), network.bus(row), low, high)
        unit.regulates = False
        _place_unit(network, row, unit)
        if not unit.regulates:  # an SVC's Mvar are counted as a load's
            unit.q_mvar = min(max(-_given(row["target_q"]), low), high)
        elif _given(row["slope"]):
            what = "its slope is left out: it holds its set point exactly"
            network.findings.notice(f"SVC {unit.name!r}", what)
        network.parts.generators.append(unit)


def _given(value: float, default: float = 0.0) -> float:
    """IIDM writes NaN for a value that is not set, and the largest float for no limit."""
    return value if abs(value) < 1e30 else default
