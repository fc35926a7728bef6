"""Load an XIIDM file with pypowsybl, and give its tables and its buses."""

import logging
import math
import re
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from scipy.cluster.hierarchy import DisjointSet

from rvsim.errors import refuse
from rvsim.inputs.files import read_text
from rvsim.inputs.grids.common import LIMIT_MB, Findings
from rvsim.inputs.grids.parts import Bus, GridParts

BASE_MVA = 100.0
Row = Any  # a row of a pypowsybl table, by column name


class Network:
    """A pypowsybl network, and the grid that is being built from it.

    The buses are those of its bus-breaker view, numbered from 0. Closed switches join them.
    """

    def __init__(self, path: Path, findings: Findings) -> None:
        text = re.sub(r"^\s*<\?xml.*?\?>", "", read_text(path, LIMIT_MB))
        self.load_models = _load_models(path, text)
        self._network = _load(path, text)
        self.findings, self.parts = findings, GridParts(BASE_MVA, findings)
        self.numbers: dict[str, int] = {}
        self.solved_buses: dict[str, int] = {}  # the index of each bus of the bus view
        self._add_buses()

    def rows(self, table: str) -> list[Row]:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            frame = getattr(self._network, f"get_{table}")(all_attributes=True)
        return list(frame.reset_index().to_dict("records"))

    def by(self, table: str, *keys: str) -> defaultdict[tuple[Any, ...], list[Row]]:
        groups = defaultdict[tuple[Any, ...], list[Row]](list)
        for row in self.rows(table):
            groups[tuple(row[key] for key in keys)].append(row)
        return groups

    def extension(self, name: str) -> dict[str, Row]:
        return dict(self._network.get_extensions(name).iterrows())

    def number(self, row: Row, side: str = "") -> int:
        """Return the number of the bus at which an element stands, or would if connected."""
        return self.numbers[row[f"bus_breaker_bus{side}_id"]]

    def bus(self, row: Row, side: str = "") -> int:
        return self.parts.index[self.number(row, side)]

    def base_kv(self, row: Row, side: str = "") -> float:
        return self.parts.buses[self.bus(row, side)].base_kv

    def add_bus(self, name: str, base_kv: float) -> int:
        """Add a bus that the file has no node for, such as a boundary node. Return its number."""
        number = self.numbers[name] = len(self.numbers)
        self.parts.index[number] = len(self.parts.buses)
        self.parts.buses.append(Bus(number, name, base_kv))
        return number

    def _add_buses(self) -> None:
        rows, levels = self.rows("bus_breaker_view_buses"), self.by("voltage_levels", "id")
        self.numbers = {row["id"]: k for k, row in enumerate(rows)}
        joined = DisjointSet(range(len(rows)))
        for switch in self.rows("switches"):
            ends = [self.numbers.get(switch[f"bus_breaker_bus{side}_id"]) for side in "12"]
            if not switch["open"] and None not in ends:
                joined.merge(*ends)
        for group in sorted(map(sorted, joined.subsets())):
            row = rows[group[0]]
            (level,) = levels[row["voltage_level_id"],]
            kv = level["nominal_v"]
            bus = Bus(group[0], label(row), kv, any(rows[k]["bus_id"] for k in group))
            bus.vm_min_pu = level["low_voltage_limit"] / kv
            bus.vm_max_pu = level["high_voltage_limit"] / kv
            if row["v_mag"] > 0 and math.isfinite(row["v_angle"]):
                bus.vm_start_pu, bus.va_start_deg = row["v_mag"] / kv, row["v_angle"]
            self.parts.index |= dict.fromkeys(group, len(self.parts.buses))
            self.solved_buses |= {rows[k]["bus_id"]: len(self.parts.buses) for k in group}
            self.parts.buses.append(bus)
        self.solved_buses.pop("", None)


def label(row: Row) -> str:
    return str(row.get("name") or row["id"])


def _load(path: Path, text: str) -> Any:
    logger = logging.getLogger("powsybl")
    level = logger.level
    logger.setLevel(logging.ERROR)  # it warns on import of extras that we do not use
    try:
        import pypowsybl
    except ImportError:
        raise refuse(path, "", "XIIDM is an extra: pip install 'rvsim[xiidm]'") from None
    finally:
        logger.setLevel(level)
    try:
        network = pypowsybl.network.load_from_string("grid.xiidm", text)
        network.validate()
    except pypowsybl.PyPowsyblError as error:
        raise refuse(path, "", f"pypowsybl cannot read it as XIIDM: {error}") from None
    return network


def _load_models(path: Path, text: str) -> dict[str, dict[str, str]]:
    """Return each load's dependence on voltage, for which pypowsybl has no table."""
    if "<!DOCTYPE" in text:
        raise refuse(path, "", "it has a DOCTYPE, which XIIDM does not use")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise refuse(path, "", f"this is not whole XML: {error}") from None
    return {
        load.get("id", ""): model.attrib
        for load in root.iterfind(".//{*}load")
        for model in load
        if model.tag.endswith(("zipModel", "exponentialModel"))
    }
