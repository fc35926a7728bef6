"""Build a grid one element at a time, for formats that describe equipment row by row."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from math import hypot, inf, isfinite
from typing import Any

import numpy as np

from rvsim.grid.devices import Bank, Regulator, Steps, TapChanger, Winding
from rvsim.grid.model import Branches, Buses, Generators, Grid, Loads, Sites, numbered
from rvsim.inputs.grids.common import Findings, finish_grid
from rvsim.inputs.grids.elements import Branch, Bus, Generator, Load
from rvsim.inputs.grids.regulation import regulation_of, units_apart

__all__ = [
    "MOST_POSITIONS",
    "Branch",
    "Bus",
    "Generator",
    "GridParts",
    "Load",
    "compensator",
    "started",
    "tabled_steps",
]

MOST_POSITIONS = 10_000
_LIMIT_EXPONENTS = {"statcom": 1, "svc": 2}  # one is limited in current, the other in susceptance
_DEVICE_FIELDS = (("tap_changers", "banks"), ("locked_taps", "locked_banks"))
_DTYPES: dict[object, type] = {int: np.int64, float: float, complex: complex, bool: bool}


@dataclass
class GridParts:
    """The elements that a reader has collected so far, from which a grid is built."""

    base_mva: float
    findings: Findings
    buses: list[Bus] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)
    generators: list[Generator] = field(default_factory=list)
    loads: list[Load] = field(default_factory=list)
    index: dict[int, int] = field(default_factory=dict)  # of each of the user's bus numbers
    coordinates: dict[int, tuple[float, float]] = field(default_factory=dict)  # by bus number
    _taps: list[tuple[bool, TapChanger]] = field(default_factory=list)  # whether it is locked
    _banks: list[tuple[bool, Bank]] = field(default_factory=list)
    _next_number: int | None = None

    def auxiliary_bus(self, like: int) -> int:
        """Add a star point or open branch end, numbered after the file's buses. Add those first."""
        number = self._next_number or max(self.index) + 1
        self._next_number = number + 1
        near = self.buses[like]
        self.buses.append(
            replace(near, number=number, name="", in_service=True, auxiliary=True, shunt_mva=0j)
        )
        self.buses[-1].vm_min_pu, self.buses[-1].vm_max_pu = 0.5, 1.5
        return len(self.buses) - 1

    def _own_terminal(self, unit: Generator) -> None:
        """Move a unit to an auxiliary bus of its own, which a tie joins to its bus."""
        bus, number = unit.bus, self.buses[unit.bus].number
        unit.bus, unit.site = self.auxiliary_bus(bus), unit.site or str(number)
        name = f"terminal of generator {unit.name or unit.site}"
        self.branches.append(Branch(name, bus, unit.bus, True, 0j, 0j, site=f"{number}-{number}"))

    def name_windings(self, numbers: Sequence[int]) -> None:
        """Label the last three branches as the windings of one transformer on these buses."""
        for leg, number in zip(self.branches[-3:], numbers, strict=True):
            leg.site = f"{'-'.join(map(str, numbers))}/{number}"

    def add_tap(
        self, steps: Steps, winding: Winding, regulator: Regulator | None, locked: bool = False
    ) -> None:
        name = self.branches[winding.branch].name
        self._taps.append(
            (locked, TapChanger("", steps, (winding,), name=name, regulator=regulator))
        )

    def add_bank(self, bank: Bank, locked: bool = False) -> None:
        """Add a bank. Those with the same id are numbered later."""
        self._banks.append((locked, bank))

    def grid(self, name: str) -> Grid:
        self.findings.stop_on_faults()
        for unit in self.generators:
            if unit.q_curve:  # its fixed limits become the widest that it reaches
                _, lows_mvar, highs_mvar = zip(*unit.q_curve, strict=True)
                unit.q_min_mvar = float(np.fmax(unit.q_min_mvar, min(lows_mvar)))
                unit.q_max_mvar = float(np.fmin(unit.q_max_mvar, max(highs_mvar)))
            if not 0 < unit.rating_mva < inf:
                unit.rating_mva = _least_rating_mva(unit) or self.base_mva * unit.regulates
        for unit in units_apart(self.generators, self.buses):
            self._own_terminal(unit)
        regulation = regulation_of(self.generators, self.buses, self.findings)
        branches = Branches(**_columns(Branch, Branches, self.branches))
        if np.array_equal(*branches.ratings_mva):
            branches = replace(branches, rating_to_mva=None)
        outer_pu = np.array([(b.outer_from_pu, b.outer_to_pu) for b in self.branches], complex)
        if outer_pu.any():
            branches = replace(branches, y_outer_pu=outer_pu.T.copy())
        grid = Grid(
            name,
            self.base_mva,
            Buses(**_columns(Bus, Buses, self.buses)),
            branches,
            Generators(**_columns(Generator, Generators, self.generators)),
            Loads(**_columns(Load, Loads, self.loads)),
            aliases={n: k for n, k in self.index.items() if self.buses[k].number != n},
            sites=Sites(
                _sites(self.branches),
                _sites(self.generators),
                _sites(self.loads),
                _ids(self.branches),
                _ids(self.generators),
            ),
            held_units=tuple(k for k, unit in enumerate(self.generators) if unit.held),
            unit_kinds={k: unit.kind for k, unit in enumerate(self.generators) if unit.kind},
            regulation=regulation,
            coordinates={n: xy for n, xy in self.coordinates.items() if all(map(isfinite, xy))},
            clipped_units=tuple(k for k, unit in enumerate(self.generators) if unit.clipped),
            q_curves={k: unit.q_curve for k, unit in enumerate(self.generators) if unit.q_curve},
        )
        return finish_grid(self._with_devices(grid), self.findings)

    def _with_devices(self, grid: Grid) -> Grid:
        """Give the devices their ids. Locked ones come last, so that they change no other's."""
        wholes, seen = Counter[str](), dict[str, int]()
        for locked, (tap_field, bank_field) in enumerate(_DEVICE_FIELDS):
            taps = [tap for is_locked, tap in self._taps if is_locked == locked]
            banks = [bank for is_locked, bank in self._banks if is_locked == locked]
            wholes.update(grid.outage_labels[tap.windings[0].branch] for tap in taps)
            named: dict[str, Any] = {
                tap_field: tuple(replace(tap, id=_tap_id(grid, tap, wholes)) for tap in taps),
                bank_field: tuple(replace(bank, id=numbered(bank.id, seen)) for bank in banks),
            }
            grid = replace(grid, **named)
        return grid


def compensator(kind: str, name: str, bus: int, low_mvar: float, high_mvar: float) -> Generator:
    """Return an "svc" or a "statcom": a regulating unit of no MW, with its limits at 1 pu."""
    unit = Generator(name, bus, True, regulates=True, p_min_mw=0.0, p_max_mw=0.0, kind=kind)
    unit.q_min_mvar, unit.q_max_mvar = low_mvar, high_mvar
    unit.limit_exponent, unit.rating_mva = _LIMIT_EXPONENTS[kind], max(-low_mvar, high_mvar)
    return unit


def started(steps: Steps, position: float, place: str, findings: Findings | None) -> Steps:
    """Start a device at the nearest position, with a notice if the file has it elsewhere."""
    start = round(min(max(position, steps.first), steps.last))
    if findings and abs(start - position) > 1e-3:
        inside = steps.first < position < steps.last
        where = "between two positions" if inside else "outside its range"
        findings.notice(
            place, f"it stands {where}; a power flow takes it so, a run starts at the nearest one"
        )
    return replace(steps, initial=start)


def tabled_steps(values: dict[int, float]) -> Steps | None:
    """Return the steps of a table by position, if it has no gap and rises or falls throughout."""
    positions = sorted(values)
    if not positions or len(positions) != positions[-1] - positions[0] + 1:
        return None
    return Steps.of_values(positions[0], [values[k] for k in positions])


def _least_rating_mva(unit: Generator) -> float:
    p_mw = [abs(p) for p in (unit.p_mw, unit.p_max_mw) if isfinite(p)]
    q_mvar = [abs(q) for q in (unit.q_mvar, unit.q_min_mvar, unit.q_max_mvar) if isfinite(q)]
    return hypot(max(p_mw, default=0), max(q_mvar, default=0))


def _tap_id(grid: Grid, tap: TapChanger, wholes: Counter[str]) -> str:
    """Name a tap changer after its transformer, or after its winding if there are several."""
    whole = grid.outage_labels[branch := tap.windings[0].branch]
    return f"tap:{whole if wholes[whole] == 1 else grid.branch_labels[branch]}"


def _sites(rows: Sequence[Branch | Generator | Load]) -> dict[int, str]:
    return {k: row.site for k, row in enumerate(rows) if row.site}


def _ids(rows: Sequence[Branch | Generator]) -> dict[int, str]:
    return {k: row.psse_id for k, row in enumerate(rows) if row.psse_id}


def _columns(kind: type, table: type, rows: Sequence[object]) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    wanted = {column.name for column in fields(table)}
    for column in (column for column in fields(kind) if column.name in wanted):
        values = [getattr(row, column.name) for row in rows]
        is_text = column.type is str
        columns[column.name] = tuple(values) if is_text else np.array(values, _DTYPES[column.type])
    return columns
