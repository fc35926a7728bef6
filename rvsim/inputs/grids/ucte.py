"""Convert a UCTE-DEF file, as pandapower's parser reads it, to a grid.

pandapower's own conversion is not used: it drops loads with a blank field, the charging and
ratings of equivalent lines, the ratings of couplers, regulators' set points and the ##TT tables.

Buses are the nodes in file order. `##R` gives a tap changer on node 2, and a held phase shifter. A
`##TT` table gives the present tap's impedance and ratio. A busbar coupler is a tie with its current
limit. Reactive limits are kept as written.
"""

import cmath
import math
import re
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

from pandapower.converter.ucte.ucte_parser import UCTEParser

from rvsim.errors import refuse
from rvsim.grid.devices import Regulator, Steps, Winding
from rvsim.grid.model import Grid
from rvsim.inputs.files import read_text
from rvsim.inputs.grids.common import LIMIT_MB, Findings, computable
from rvsim.inputs.grids.parts import Branch, Bus, Generator, GridParts, Load, started, tabled_steps
from rvsim.inputs.grids.ratings import Limit, rate
from rvsim.inputs.grids.slacks import grid_with_slacks

_BASE_MVA = 100.0
_LEVELS_KV = dict(zip("0123456789", (750, 380, 220, 150, 120, 110, 70, 27, 330, 500), strict=True))
_IN_SERVICE = {0: True, 1: True, 2: True, 7: False, 8: False, 9: False}
_COUPLERS = (2, 7)
_BLOCK = re.compile(r"##(C.*|Z.*|N|L|T|R|TT|E)")


class _Record:
    """One line of the file, with each value checked as it is used."""

    def __init__(self, values: dict[Any, Any], line: int, findings: Findings) -> None:
        self.values, self.place, self._findings = values, f"line {line}", findings

    @property
    def branch_id(self) -> tuple[str, ...]:
        return tuple(self.values[name] for name in ("node1", "node2", "order_code"))

    def has(self, name: str) -> bool:
        return self.values[name] is not None and not math.isnan(self.values[name])

    def number(self, name: str, default: float | None = None) -> float:
        if self.has(name) and math.isfinite(self.values[name]):
            return computable(self.values[name])
        if default is None or self.has(name):
            self.fault(f"{name} must be a number")
        return 1.0 if default is None else default

    def positive(self, name: str) -> float:
        if (value := self.number(name)) <= 0:
            self.fault(f"{name} must be above 0")
        return value if value > 0 else 1.0

    def fault(self, cause: str) -> None:
        self._findings.fault(self.place, cause)

    def notice(self, what: str) -> None:
        self._findings.notice(self.place, what)


def read_ucte(path: Path, findings: Findings) -> Grid:
    """Read a file. Its nodes are numbered from 0, and named by their codes."""
    blocks, parts = _parse(path, findings), GridParts(_BASE_MVA, findings)
    windings_kv = {
        record.values[f"node{k}"]: record.positive(f"voltage{k}")
        for record in blocks["T"]
        for k in "12"
    }
    index: dict[str, int] = {}
    for node in blocks["N"]:
        code = node.values["node"]
        if index.setdefault(code, len(parts.buses)) != len(parts.buses):
            node.fault(f"node {code!r} is given twice")
        _add_node(parts, node, _LEVELS_KV.get(code[6:7]) or windings_kv.get(code, 0))
    for record in (*blocks["L"], *blocks["T"]):
        for code in record.branch_id[:2]:
            if code not in index:
                record.fault(f"there is no node {code!r}")
        if record.number("status") not in _IN_SERVICE:
            record.fault("status must be 0, 1, 2, 7, 8 or 9")
    known, tables = {record.branch_id for record in blocks["T"]}, defaultdict(list)
    for record in (*blocks["R"], *blocks["TT"]):
        if record.branch_id not in known:
            record.fault("there is no such transformer")
    findings.stop_on_faults()
    for record in blocks["TT"]:
        tables[record.branch_id].append(record)
    regulations = {record.branch_id: record for record in blocks["R"]}
    for line in blocks["L"]:
        _add_line(parts, line, *(index[code] for code in line.branch_id[:2]))
    for record in blocks["T"]:
        id = record.branch_id
        _add_transformer(parts, record, index[id[1]], index[id[0]])
        if id in regulations:
            _regulate(parts, regulations[id], tables[id], record.positive("voltage1"))
    types = [node.number("node_type", 0) for node in blocks["N"]]
    for unit in parts.generators:
        unit.slack = types[unit.bus] == 3
    references = {unit.bus for unit in parts.generators if unit.slack}
    return grid_with_slacks(parts, path.stem, {}, references)


def _parse(path: Path, findings: Findings) -> dict[str, list[_Record]]:
    lines = [line.strip() for line in read_text(path, LIMIT_MB).split("\n")]
    if "##N" not in lines:
        raise refuse(path, "", "this is no UCTE file: it has no ##N block of nodes")
    for number, line in enumerate(lines, 1):
        if line.startswith("##") and not _BLOCK.fullmatch(line):
            raise refuse(path, f"line {number}", f"{line[:20]!r} is no block of UCTE-DEF")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        # The parser takes only a path, in the locale's encoding, and no blank lines.
        clean = Path(folder, "grid.uct")
        clean.write_text("\n".join(["##C", *filter(None, lines)]), errors="replace")
        parser = UCTEParser(str(clean))
        try:
            parser.parse_file()
        except KeyError:
            raise refuse(path, "", "its ##N block has no nodes") from None
        except (ValueError, TypeError) as error:
            value = str(error).partition(": ")[2].strip("'")
            at = [k for k, line in enumerate(lines, 1) if value and value in line[18:]]
            cause = f"{value or 'a value'!r} is not a number, or not in its columns"
            raise refuse(path, f"line {at[0]}" if at else "", cause) from None
    numbers = {line: k for k, line in enumerate(lines, 1)}
    return {
        block: [_Record(row, numbers.get(row[0], 0), findings) for row in table.to_dict("records")]
        for block, table in parser.get_data().items()
    }


def _add_node(parts: GridParts, node: _Record, base_kv: float) -> None:
    """UCTE counts generation, and its limits, as negative."""
    bus, code, kind = len(parts.buses), node.values["node"], node.number("node_type", 0)
    if not base_kv:
        node.fault("the seventh character of its code must be a voltage level, 0 to 9")
    if kind not in range(4):
        node.fault("its type must be 0 to 3")
    parts.index[bus] = bus
    parts.buses.append(Bus(bus, code, base_kv or 1.0))
    if s_mva := complex(node.number("p_load", 0), node.number("q_load", 0)):
        parts.loads.append(Load(code, bus, True, s_mva))
    unit = Generator(code, bus, True, 0.0 - node.number("p_gen", 0), 0.0 - node.number("q_gen", 0))
    if kind == 3 or (kind == 2 and node.number("voltage", 0) > 0):
        unit.regulates, unit.vm_pu = True, node.positive("voltage") / parts.buses[bus].base_kv
        parts.buses[bus].vm_start_pu = unit.vm_pu
    elif kind:
        node.notice("it has no voltage to hold, so its MW and Mvar are fixed")
    (unit.p_min_mw, unit.p_max_mw), q_mvar = (
        sorted((-node.number(f"min_{x}_gen", math.inf), -node.number(f"max_{x}_gen", -math.inf)))
        for x in "pq"
    )
    if unit.regulates and not any(q_mvar):
        node.notice("it regulates with reactive limits of 0, which are taken as not given")
    else:
        unit.q_min_mvar, unit.q_max_mvar = q_mvar
    if unit.regulates and not unit.q_min_mvar <= unit.q_mvar <= unit.q_max_mvar:
        node.notice("its Mvar are outside its own reactive limits, which are kept")
    if unit.regulates or unit.p_mw or unit.q_mvar:
        parts.generators.append(unit)


def _add_branch(parts: GridParts, record: _Record, near: int, far: int, z_pu: complex) -> Branch:
    name = record.values["name"] or " ".join(record.branch_id)
    in_service = _IN_SERVICE[int(record.number("status"))]
    parts.branches.append(Branch(name, near, far, in_service, z_pu, z_pu))
    return parts.branches[-1]


def _add_line(parts: GridParts, line: _Record, near: int, far: int) -> None:
    """A busbar coupler is a tie, so that its current limit holds."""
    bases_kv, coupler = (
        [parts.buses[k].base_kv for k in (near, far)],
        line.number("status") in _COUPLERS,
    )
    if coupler and near == far:
        return
    base_ohm = bases_kv[0] ** 2 / _BASE_MVA
    z_ohm = 0j if coupler else complex(line.number("r"), line.number("x"))
    branch = _add_branch(parts, line, near, far, z_ohm / base_ohm)
    branch.ratio_to = bases_kv[0] / bases_kv[1]
    branch.y_from_pu = branch.y_to_pu = 0j if coupler else 0.5e-6j * line.number("b", 0) * base_ohm
    rate(branch, [[Limit(line.number("i", 0), "A", kv)] for kv in bases_kv], parts.findings)


def _add_transformer(parts: GridParts, record: _Record, regulated: int, plain: int) -> None:
    """The branch runs from node 2, the regulated winding. Ohms and amperes are those of node 1."""
    base_ohm, plain_kv = record.positive("voltage1") ** 2 / _BASE_MVA, parts.buses[plain].base_kv
    z_pu = complex(record.number("r"), record.number("x")) / base_ohm
    branch = _add_branch(parts, record, regulated, plain, z_pu)
    branch.transformer = True
    branch.y_from_pu = 1e-6 * complex(record.number("g", 0), record.number("b", 0)) * base_ohm
    branch.ratio = record.positive("voltage2") / parts.buses[regulated].base_kv
    branch.ratio_to = record.positive("voltage1") / plain_kv
    current = Limit(record.number("i", 0), "A", plain_kv)
    nominal = [Limit(record.number("s", 0), "MVA", 0)]
    rate(branch, [[], [current]] if current.value > 0 else [nominal, nominal], parts.findings)


def _regulate(parts: GridParts, record: _Record, table: list[_Record], plain_kv: float) -> None:
    """Apply the last branch's voltage regulation, its angle regulation and its table of taps."""
    branch, steps, position = parts.branches[-1], None, 0.0
    rows = {round(row.number("tap_position")): row for row in table}
    ratio, shifter = 1.0, complex(1)
    if step := record.number("phase_reg_delta_u", 0) / 100:
        last, position = round(record.number("phase_reg_n")), record.number("phase_reg_n2")
        ratio = 1 + position * step
        steps = Steps(-last, last, 0, 1.0, step) if 0 < last < 1 / abs(step) else None
    if boost := record.number("angle_reg_delta_u", 0) / 100:
        tap = record.number("angle_reg_n2")
        added = cmath.rect(tap * boost, math.radians(record.number("angle_reg_theta")))
        symmetrical = cmath.rect(1, 2 * math.atan2(added.imag, 2 * (1 + added.real)))
        shifter = symmetrical if record.values["angle_reg_type"] == "SYMM" else 1 + added
        record.notice("a phase shifter is held where it stands")
    if row := rows.get(round(tap if boost else position)):
        z_ohm = complex(row.number("r"), row.number("x"))
        branch.z_pu = branch.z_back_pu = z_ohm * _BASE_MVA / plain_kv**2
        size = 1 + row.number("delta_u") / 100
        if boost:
            shifter = cmath.rect(size, math.radians(row.number("alpha")))
        else:
            tabled = tabled_steps({k: 1 + r.number("delta_u") / 100 for k, r in rows.items()})
            ratio, steps = size, tabled or steps
            record.notice("its impedance stays that of its present step when it moves")
    scale = branch.ratio * abs(shifter)
    branch.ratio, branch.shift_deg = scale * ratio, math.degrees(cmath.phase(shifter))
    if steps and branch.in_service:
        target_pu = record.number("phase_reg_u", 0) / parts.buses[branch.from_bus].base_kv
        regulator = Regulator(branch.from_bus, target_pu, target_pu) if target_pu > 0 else None
        steps = started(steps, position, record.place, parts.findings)
        parts.add_tap(steps, Winding(len(parts.branches) - 1, "from", scale), regulator)
