"""The point map: a CSV file that chooses the points and gives each its address.

Any separator, decimal mark and encoding is read. A duplicate address, an unknown point or a row
that does not fit the header is refused with its line.
"""

import csv
import io
import math
import re
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from rvsim_api import pb
from rvsim_services.gateways.errors import BadInput

ADVANCE, STEP, MINUTE = "gateway:advance", "gateway:step", "gateway:minute"
FINISHED, ONLINE, REFUSAL = "gateway:finished", "gateway:online", "gateway:refusal"
OWN_POINTS = {
    point.id: point
    for point in (
        pb.Point(id=ADVANCE, name="Write N to advance a lock-step run by N ticks"),
        pb.Point(id=STEP, name="The open hour. Write it to advance to that hour"),
        pb.Point(id=MINUTE, name="The minute of the open hour"),
        pb.Point(id=FINISHED, name="1 once the run has ended"),
        pb.Point(id=ONLINE, name="1 while the server answers"),
        pb.Point(id=REFUSAL, name="Why the last command was refused, or 0"),
    )
}
_FIRST_ADDRESS = 100  # of the run's points; the gateway's own are below
QUALITY_BASE = 44_000  # values take two registers and qualities one, so both fit 65,536
FLOAT_MAX = 3.4e38  # the protocols send values in single precision
_MOST_FAULTS = 20
_SPREADSHEET_ERRORS = ("#N/A", "#REF!", "#NAME?", "#VALUE!", "#DIV/0!")
_COLUMNS = (
    "id", "address", "quality_address", "command_address", "format", "scale", "dead_band", "source",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class MappedPoint:
    """One row of the map."""

    id: str
    point: pb.Point
    device: pb.Point | None  # the tap changer or bank that this point is, or is the position of
    line: int
    address: int
    command_address: int
    quality_address: int | None
    integer: bool  # sent as an int16, and not as a float32
    scale: float  # the number that is sent is the value times this
    dead_band: float  # in the point's unit
    source: str  # the HELICS publication that sets it

    @property
    def writable(self) -> bool:
        return self.point.control or self.device is not None or self.id in (ADVANCE, STEP)


# What a row occupies in a protocol: (the address space, the address), and the addresses allowed.
Claims = Callable[[MappedPoint], Iterable[tuple[str, int]]]


def write_map(path: Path, points: Mapping[str, pb.Point], last_address: int) -> int:
    """Write a map of all points. Return how many are past `last_address`, and so get none."""
    text, left_out = io.StringIO(), 0
    table = csv.writer(text)
    table.writerow([*_COLUMNS, "unit", "name"])
    own = zip(OWN_POINTS.values(), range(2, _FIRST_ADDRESS, 2), strict=False)
    others = ((point, _FIRST_ADDRESS + 2 * k) for k, point in enumerate(points.values()))
    for point, address in (*own, *others):
        quality = QUALITY_BASE + address // 2
        addresses: list[object] = [address, quality if quality <= 0xFFFF else ""]
        if address > last_address:
            addresses, left_out = ["", ""], left_out + 1
        name = re.sub(r"^(?=\s*[=+\-@])", "'", point.name)  # a spreadsheet would run it
        table.writerow([point.id, *addresses, "", "float32", 1, 0, "", point.unit, name])
    try:
        with path.open("x", encoding="utf-8" if text.getvalue().isascii() else "utf-8-sig") as file:
            file.write(text.getvalue().replace("\r\n", "\n"))
    except OSError as error:
        raise BadInput((str(path), "", f"cannot be written: {error.strerror}")) from None
    return left_out


def read_map(
    path: Path, text: str, points: Mapping[str, pb.Point], claims: Claims, addresses: range
) -> list[MappedPoint]:
    """Return the rows that have an address. Raise `BadInput` with every faulty line."""
    known = {**OWN_POINTS, **points}
    mapped, faults = dict[str, MappedPoint](), list[tuple[str, str, str]]()
    taken: dict[tuple[str, int], MappedPoint] = {}
    for line, cells in _rows(path, text, known):
        try:
            if (row := _mapped_point(line, cells, known)) is None:
                continue
            if (first := mapped.setdefault(row.id, row)) is not row:
                raise ValueError(f"{row.id!r} is on line {first.line} already")
            for space, address in claims(row):
                if address not in addresses:
                    span = f"{addresses[0]} to {addresses[-1]}"
                    raise ValueError(f"{space} {address} is not from {span}")
                if (owner := taken.get((space, address))) is not None:
                    cause = f"it belongs to {owner.id!r} on line {owner.line}"
                    raise ValueError(f"{space} {address} is a duplicate: {cause}")
                taken[space, address] = row
        except ValueError as error:
            faults.append((str(path), f"line {line}", str(error)))
            if len(faults) == _MOST_FAULTS:
                break
    if faults or not mapped:
        raise BadInput(*faults or [(str(path), "", "no row has an address")])
    return list(mapped.values())


def _mapped_point(
    line: int, cells: dict[str, str], known: Mapping[str, pb.Point]
) -> MappedPoint | None:
    name = cells["id"] if cells["id"] in known else cells["id"].lower()
    if (address := _address(cells, "address")) is None:
        return None
    if name not in known:
        close = get_close_matches(name, known, n=1)
        hint = f"did you mean {close[0]!r}?" if close else "a new map lists them all"
        raise ValueError(f"the run has no point {cells['id'][:80]!r}; {hint}")
    if (form := cells["format"].lower()) not in ("", "float32", "int16"):
        raise ValueError(f"format is float32 or int16, not {cells['format'][:40]!r}")
    scale, dead_band = _number(cells, "scale", 1), _number(cells, "dead_band", 0)
    if scale == 0 or dead_band < 0:
        raise ValueError("scale cannot be 0" if scale == 0 else "dead_band cannot be negative")
    control, command = known.get(name.removeprefix("position:")), _address(cells, "command_address")
    row = MappedPoint(
        id=name,
        point=known[name],
        device=control if control is not None and control.HasField("device") else None,
        line=line,
        address=address,
        command_address=address if command is None else command,
        quality_address=_address(cells, "quality_address"),
        integer=form == "int16",
        scale=scale,
        dead_band=dead_band,
        source=cells["source"],
    )
    if command is not None and not row.writable:
        raise ValueError(f"{name!r} takes no commands, so it has no command_address")
    return row


def _address(cells: dict[str, str], column: str) -> int | None:
    if not (text := cells[column]):
        return None
    if found := re.fullmatch(r"(\d{1,9})(?:[.,](?:00?|0{4,}))?", text):
        return int(found[1])
    if re.fullmatch(r"\d{1,3}(?:[.,'\s]\d{3}){1,2}", text) and not re.fullmatch(
        r"\d+[.,]000", text
    ):
        return int(re.sub(r"\D", "", text))
    raise ValueError(f"{column} is a whole number with no separators, not {text[:40]!r}")


def _number(cells: dict[str, str], column: str, default: float) -> float:
    if not (text := re.sub(r"[\s'](?=\d{3})", "", cells[column]).replace("\u2212", "-")):
        return default
    if re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", text):
        whole = re.sub("[.,]", "", text)
        raise ValueError(f"{column} {text} can be read in two ways; write {whole} or {text}0")
    try:
        if math.isfinite(value := float(text.replace(",", "."))):
            return value
    except ValueError:
        pass
    raise ValueError(f"{column} is a number, not {text[:40]!r}")


def _rows(path: Path, text: str, known: Container[str]) -> Iterator[tuple[int, dict[str, str]]]:
    """Yield each row's line and its cells by column, whatever the separator."""
    lines = io.StringIO(text, newline=None).readlines()
    for first, line in enumerate(lines[:50]):
        for separator in ",;\t|":
            header = next(csv.reader([line[:10_000]], delimiter=separator, skipinitialspace=True))
            names = [re.sub(r"[\s-]+", "_", name.strip().lower()) for name in header]
            names = [name.replace("deadband", "dead_band") for name in names]
            if {"id", "address"} <= set(names):
                for above, title in enumerate(lines[:first], 1):
                    if _holds_point(title, known):
                        raise BadInput((str(path), f"line {above}", "a point is above the header"))
                yield from _rows_under(path, names, lines[first + 1 :], separator, first + 1, known)
                return
    raise BadInput((str(path), "line 1", "a point map is a CSV file with columns id and address"))


def _rows_under(
    path: Path,
    names: list[str],
    lines: list[str],
    separator: str,
    header_line: int,
    known: Container[str],
) -> Iterator[tuple[int, dict[str, str]]]:
    if twice := [name for name in _COLUMNS if names.count(name) > 1]:
        raise BadInput((str(path), f"line {header_line}", f"two columns are named {twice[0]}"))
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), header_line + 1
    try:
        for row in reader:
            if "".join(row[len(names) :]).strip():
                cause = f"{len(row)} cells under a header of {len(names)}"
                raise BadInput((str(path), f"line {line}", cause))
            if any(re.search(rf"\n[^\n]*[{separator}]\s*\d+[{separator}\n]", c) for c in row):
                raise csv.Error
            if any(_holds_point(text, known) for cell in row for text in cell.split("\n")[1:]):
                raise csv.Error
            cells = dict.fromkeys(_COLUMNS, "") | dict(zip(names, row, strict=False))
            cells = {column: cells[column].strip().strip("\u200b\ufeff") for column in _COLUMNS}
            if not _is_remark(row, cells) and cells["id"].lower() != "id":
                unread = not cells["address"] and cells["id"].lower() not in known
                if unread and _holds_point(separator.join(row), known):
                    cause = f"its cells do not match the header's, which {separator!r} separates"
                    raise BadInput((str(path), f"line {line}", cause))
                yield line, cells
            line = header_line + reader.line_num + 1
    except csv.Error:
        raise BadInput((str(path), f"line {line}", "a quotation mark is not closed")) from None


def _is_remark(row: list[str], cells: dict[str, str]) -> bool:
    """Return whether a leading # makes the row a remark. It may also begin a point's name."""
    if not "".join(row).lstrip().startswith("#") or cells["id"] in _SPREADSHEET_ERRORS:
        return False
    mapped = re.fullmatch(r"[^#\s]+", cells["id"]) and cells["address"][:1].isdigit()
    return not mapped and cells["address"] not in _SPREADSHEET_ERRORS


def _holds_point(text: str, known: Container[str]) -> bool:
    """Return whether a line has a point's id and a number as cells, by any separator."""
    if re.match(r"\s*#(?!\d)", text):
        return False
    cells = [cell.strip(' "\n') for cell in re.split(r"[,;\t|]| +(?=[\d. ]+(?:[,;\t|]|$))", text)]
    named = any(cell in known or cell.lower() in known for cell in cells)
    return named and any(cell.isdigit() for cell in cells)
