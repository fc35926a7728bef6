"""Read a net's tables row by row, checking each value as it is used."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from rvsim.inputs.grids.common import Findings
from rvsim.inputs.grids.parts import GridParts

_FLAGS = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
_ENDS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_LARGEST = 1e30


class Row:
    """A row of a pandapower table, whose values are checked as they are read."""

    def __init__(self, table: str, index: Any, cells: dict[str, Any], findings: Findings) -> None:
        self.table, self.index, self._cells, self._findings = table, index, cells, findings
        self.name = self.text("name")
        self.energised = True  # False if it is off, or its bus is: its values then cannot matter
        self.energised = self.on = self.flag("in_service", True)

    def __str__(self) -> str:
        return f"{self.table} {self.index}".strip() + (f" ({self.name!r})" if self.name else "")

    def fault(self, cause: str) -> None:
        if self.energised:
            self._findings.fault(str(self), cause)

    def notice(self, what: str) -> None:
        self._findings.notice(str(self), what)

    def cell(self, column: str) -> Any:
        return self._cells.get(column)

    def text(self, column: str) -> str:
        value = self._cells.get(column)
        text = "" if value is None else str(value).strip()
        return "" if text in ("nan", "None", "<NA>") else text

    def flag(self, column: str, default: bool = False) -> bool:
        if (text := self.text(column).lower()) and text not in _FLAGS:
            self.fault(f"{column} must be true or false")
        return _FLAGS.get(text, default)

    def optional(self, column: str, default: float = math.nan) -> float:
        """Return a number, or `default` if the cell is empty. Infinity is allowed, for limits."""
        try:
            value = float(self._cells.get(column, default))
        except (TypeError, ValueError, OverflowError):
            if self.text(column):
                self.fault(f"{column} must be a number, such as 1.5")
            return default
        return default if math.isnan(value) else value

    def number(self, column: str, default: float = math.nan) -> float:
        """Return a finite number. After a fault, or for equipment that is off, 1 stands in."""
        if abs(value := self.optional(column, default)) < _LARGEST:
            return value
        self.fault(f"{column} must be a number, such as 1.5")
        return 1.0

    def positive(self, column: str, default: float = math.nan) -> float:
        if (value := self.number(column, default)) <= 0:
            self.fault(f"{column} must be above 0")
        return value if value > 0 else 1.0

    def power(self, p_column: str, q_column: str) -> complex:
        return complex(self.number(p_column), self.number(q_column, 0)) * self.number("scaling", 1)

    def bus_number(self, column: str, known: Mapping[int, object]) -> int:
        if (number := self.optional(column)) in known:
            return int(number)
        self._findings.fault(str(self), f"its {column} is not in the bus table")
        return next(iter(known))


class Net:
    """The user's net, and the grid elements converted from it so far."""

    def __init__(self, tables: Mapping[str, Any], findings: Findings) -> None:
        self.tables, self.findings = tables, findings
        options = tables.get("user_pf_options")
        self.options = Row("user_pf_options", "", dict(options or {}), findings)
        scalars = Row("net", "", {key: tables.get(key) for key in ("sn_mva", "f_hz")}, findings)
        self.f_hz = scalars.positive("f_hz", 50)
        self.parts = GridParts(scalars.positive("sn_mva", 1), findings)
        self.open_ends: set[tuple[str, float, int]] = set()  # table, its index, bus number
        self.switch_mva: dict[tuple[str, float, int], float] = {}  # closed switches' ratings
        self.controllers: dict[tuple[str, float], Row] = {}  # by their element's table and index
        self.dead_buses: set[int] = set()  # the numbers of those out of service
        self._groups: dict[str, dict[float, list[Row]]] = {}

    def rows(self, name: str) -> Iterator[Row]:
        table = self.tables.get(name)
        if isinstance(table, pd.DataFrame):
            columns = table.columns.tolist()
            ends = [column for column in _ENDS if column in columns and name != "switch"]
            for index, *cells in table.itertuples(name=None):
                row = Row(name, index, dict(zip(columns, cells, strict=True)), self.findings)
                if self.dead_buses and ends:
                    dead = [row.optional(end) in self.dead_buses for end in ends]
                    row.energised &= len(dead) - sum(dead) >= (
                        1 if name == "line" else min(len(dead), 2)
                    )
                yield row

    def group(self, name: str, column: str, key: float) -> list[Row]:
        """Return the rows of a characteristic table whose `column` equals `key`."""
        if name not in self._groups:
            self._groups[name] = {}
            for row in self.rows(name):
                self._groups[name].setdefault(row.optional(column), []).append(row)
        return self._groups[name].get(key, [])

    def number(self, row: Row, column: str = "bus") -> int:
        return row.bus_number(column, self.parts.index)

    def bus(self, row: Row, column: str = "bus") -> int:
        return self.parts.index[self.number(row, column)]

    def site(self, row: Row, *columns: str) -> str:
        return "-".join(str(self.number(row, column)) for column in columns or ["bus"])

    def is_open(self, row: Row, column: str) -> bool:
        return (row.table, row.index, self.number(row, column)) in self.open_ends

    def end_rating_mva(self, row: Row, column: str, own_mva: float) -> float:
        """Return the rating of a branch's end: its own, or that of its switch if it is less."""
        end = (row.table, row.index, self.number(row, column))
        return min(own_mva, self.switch_mva.get(end, math.inf))

    def end(self, row: Row, column: str, is_open: bool) -> int:
        """Return a branch's bus. An open end gets its own, since no-load current still flows."""
        bus = self.bus(row, column)
        return self.parts.auxiliary_bus(bus) if is_open else bus
