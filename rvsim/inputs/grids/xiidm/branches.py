"""Convert the lines, boundary lines and transformers of an XIIDM network."""

from collections.abc import Sequence

from rvsim.grid.devices import Regulator, Winding
from rvsim.inputs.grids.parts import Branch, started, tabled_steps
from rvsim.inputs.grids.ratings import Limit, Unit, rate
from rvsim.inputs.grids.xiidm.network import BASE_MVA, Network, Row, label

_SIDES = {"": "NONE", "1": "ONE", "2": "TWO", "3": "THREE"}
_UNITS: dict[str, Unit] = {"CURRENT": "A", "APPARENT_POWER": "MVA", "ACTIVE_POWER": "MW"}


class BranchReader:
    """Adds a network's branches, with their ratings and tap changers, to its grid."""

    def __init__(self, network: Network) -> None:
        self._network, self._parts = network, network.parts
        self._limits = network.by("loading_limits", "element_id", "side")
        self._taps = network.by("ratio_tap_changers", "id", "side")
        self._steps = network.by("ratio_tap_changer_steps", "id", "side")

    def add_all(self) -> dict[str, int]:
        """Add every branch. Return the bus number of each boundary line's far end."""
        network, boundaries = self._network, dict[str, int]()
        halves = network.rows("boundary_lines")
        for row in halves:
            name = f"{row['tie_line_id'] or row['id']} boundary"
            if name not in network.numbers:
                network.add_bus(name, network.base_kv(row))
            boundaries[row["id"]] = network.numbers[name]
        for row in network.rows("lines"):
            shunts = [complex(row[f"g{side}"], row[f"b{side}"]) for side in "12"]
            self._set_line(self._add(row, "12"), row, *shunts)
        for row in halves:
            branch = self._add(row, [""], self._parts.index[boundaries[row["id"]]])
            branch.site += f"-{boundaries[row['id']]}"
            self._set_line(branch, row, complex(row["g"], row["b"]), 0j)
        for row in network.rows("2_windings_transformers"):
            self._set_winding(self._add(row, "12"), row, "", network.base_kv(row, "2"))
        for row in network.rows("3_windings_transformers"):
            star = self._parts.auxiliary_bus(network.bus(row, "1"))
            self._parts.buses[star].in_service = any(row[f"connected{side}"] for side in "123")
            for side in "123":
                self._set_winding(self._add(row, side, star), row, side, row["rated_u0"])
            self._parts.name_windings([network.number(row, side) for side in "123"])
        for row in network.rows("phase_tap_changers"):
            what = "a phase shifter is held where it stands"
            network.findings.notice(f"transformer {row['id']!r}", what)
        return boundaries

    def _add(self, row: Row, sides: Sequence[str], *far: int) -> Branch:
        """An end that is open gets a bus of its own, since no-load current still flows."""
        network, closed = self._network, [row[f"connected{side}"] for side in sides]
        buses = [network.bus(row, side) for side in sides]
        if any(closed) and not all(closed):
            buses[closed.index(False)] = self._parts.auxiliary_bus(buses[closed.index(False)])
        branch = Branch(label(row), buses[0], [*buses, *far][1], any(closed), 0j, 0j)
        branch.site = "-".join(str(network.number(row, side)) for side in sides)
        limits = [self._permanent_limits(row, side) for side in sides]
        if not any(limits):
            limits = [
                [Limit(row.get(f"rated_s{s}", row.get("rated_s", 0)), "MVA", 0)] for s in sides
            ]
        rate(branch, limits, network.findings)
        self._parts.branches.append(branch)
        return branch

    def _permanent_limits(self, row: Row, side: str) -> list[Limit]:
        return [
            Limit(limit["value"], _UNITS[limit["type"]], self._network.base_kv(row, side))
            for limit in self._limits[row["id"], _SIDES[side]]
            if limit["acceptable_duration"] == -1 and limit["value"] < 1e30
        ]

    def _set_line(self, branch: Branch, row: Row, near_s: complex, far_s: complex) -> None:
        near_kv, far_kv = (self._parts.buses[k].base_kv for k in (branch.from_bus, branch.to_bus))
        base_ohm = near_kv**2 / BASE_MVA
        branch.z_pu = branch.z_back_pu = complex(row["r"], row["x"]) / base_ohm
        branch.y_from_pu, branch.y_to_pu = near_s * base_ohm, far_s * base_ohm
        branch.ratio_to = near_kv / far_kv

    def _set_winding(self, branch: Branch, row: Row, side: str, far_kv: float) -> None:
        """IIDM has the ratio at the first end, then the admittance, and ohms at the far end."""
        r, x, g, b = (row[f"{name}{side}_at_current_tap"] for name in "rxgb")
        base_ohm = far_kv**2 / BASE_MVA
        branch.transformer, branch.shift_deg = True, -row[f"alpha{side}"]
        branch.z_pu = branch.z_back_pu = complex(r, x) / base_ohm
        branch.y_from_pu = complex(g, b) * base_ohm
        branch.ratio = far_kv / self._network.base_kv(row, side or "1") / row[f"rho{side}"]
        key = row["id"], _SIDES[side] if side else ""
        if all(row[f"connected{end}"] for end in side or "12"):
            for tap in self._taps[key]:
                self._add_tap(branch, tap, {step["position"]: step for step in self._steps[key]})

    def _add_tap(self, branch: Branch, tap: Row, table: dict[int, Row]) -> None:
        place, findings = f"transformer {branch.name!r}", self._network.findings
        if (steps := tabled_steps({k: 1 / step["rho"] for k, step in table.items()})) is None:
            what = "its ratio does not rise or fall with each step; it is held where it stands"
            findings.notice(place, what)
            return
        if len({step["x"] for step in table.values()}) > 1:
            findings.notice(place, "its impedance stays that of its present step when it moves")
        scale = branch.ratio * table[tap["tap"]]["rho"]
        winding = Winding(len(self._parts.branches) - 1, "from", scale)
        steps = started(steps, tap["tap"], place, findings)
        self._parts.add_tap(steps, winding, voltage_band(self._network, tap), not tap["oltc"])


def voltage_band(network: Network, row: Row) -> Regulator | None:
    """Return the band of a tap changer's or a bank's voltage control, if that is switched on."""
    bus = network.solved_buses.get(row["regulating_bus_id"])
    if bus is None or not row["regulating"] or row["regulation_mode"] != "VOLTAGE":
        return None
    kv, half_kv = network.parts.buses[bus].base_kv, max(0, row["target_deadband"]) / 2
    return Regulator(bus, (row["target_v"] - half_kv) / kv, (row["target_v"] + half_kv) / kv)
