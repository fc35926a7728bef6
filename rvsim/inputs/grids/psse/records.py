"""Split a RAW file into sections of records, and give omitted fields their defaults."""

import math
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from rvsim.errors import InputError, refuse
from rvsim.inputs.files import read_text
from rvsim.inputs.grids.common import LIMIT_MB, Findings, computable
from rvsim.inputs.grids.psse.layouts import VERSIONS, layout, sections

# A name may hold apostrophes. So it ends at the quote before a comma, unless another name opens
# first; or at the line's last quote, if that has no partner; or else at a quote before a blank.
_QUOTED = (
    r"""'(?:(?!\s/)[^',]|(?<!\s)'){0,80}?'(?=\s*(?:[,/]|$))"""
    r"""|'[^']{1,80}(?<!\s)'\s[^',/]{0,80}'(?=\s[^']*$)"""
    r"""|'.*?'(?=[\s,/]|$)|".*?\""""
)
# Commas or blanks part the fields, and a slash outside quotes starts a comment.
_FIELD = re.compile(rf"\s*(?:/.*|({_QUOTED}|[^\s,/]+)\s*,?|,)")
_VERSION_IN_COMMENT = re.compile(r"/.*?PSS\S{0,4}E[- ]*(\d\d)\b|/.*?rawd(\d\d)\b", re.IGNORECASE)
_OTHER_NAMES = {"VSC DC": "VSC|VOLTAGE SOURCE", "switching device": "(SYSTEM )?SWITCHING"}
_GUESSES = (33, 30, 29, 31)
_LARGEST = 1e15


class Record(dict[str, Any]):
    """The named fields of one line. `more` holds the record's further lines."""

    def __init__(self, line: int, texts: list[str]) -> None:
        self.place, self.texts = f"line {line}", texts
        self.more: list[Record] = []

    def text(self, column: int) -> str:
        return "".join(self.texts[column : column + 1]).strip("'\"").strip()


class RawFile:
    """A file's header values, and its records by section."""

    def __init__(self, path: Path, lines: list[tuple[int, str]], version: int) -> None:
        self.path, self.version = path, version
        header = _split(lines[0][1]) + [""] * 5
        self.base_mva, transformer_unit, line_unit = (
            self.number(Record(lines[0][0], header), column, name, default)
            for column, name, default in (
                (1, "SBASE", 100.0),
                (3, "XFRRAT", 0.0),
                (4, "NXFRAT", 0.0),
            )
        )
        if self.base_mva <= 0:
            raise refuse(path, f"line {lines[0][0]}", "SBASE must be above 0, such as 100")
        self.rated_by_current = {"transformer": transformer_unit > 0, "branch": line_unit > 0}
        self.records: dict[str, list[Record]] = defaultdict(list)
        self._lines, self._at = lines, 3
        self._read_sections()

    def number(self, record: Record, column: int, name: str, default: float | None) -> Any:
        """The number in one field. It is whole if the default is an `int`."""
        text = record.texts[column] if column < len(record.texts) else ""
        if not text and default is not None:
            return default
        try:
            value = float(text.upper().replace("D", "E"))  # Fortran writes 1.0D-3
        except ValueError:
            value = math.nan
        whole = not isinstance(default, float)
        if not abs(value) < (_LARGEST if whole else math.inf) or (whole and value % 1):
            found = f"not {text[:40]!r}" if text else "and has no default"
            cause = f"{name} must be a {'whole ' * whole}number, {found}"
            raise refuse(self.path, record.place, f"{cause} (read as version {self.version})")
        return int(value) if whole else computable(value)

    def _read_sections(self) -> None:
        order = sections(self.version)
        section: str | None = order[0]
        if (first := self._peek()) and self.version >= 34 and not _starts_a_bus(first[0]):
            while (texts := self._peek()) and texts[0].upper() not in ("0", "Q"):
                self._at += 1  # system-wide data: the solver's options
            self._at += texts[:1] == ["0"]
        ended = set()
        while texts := self._peek():
            number, line = self._lines[self._at]
            if texts[0].upper() == "Q" or (section == "substation" and self.version < 34):
                return
            if texts[0] == "0":
                self._at += 1
                ended.add(section)
                section = _next_section(order, section, ended, line)
            elif section is None:
                raise refuse(self.path, f"line {number}", "there is data after the last section")
            else:
                self.records[section].append(self._read_record(section))
        if "switched shunt" not in ended:
            cause = f"the file stops in its {section} data; if nothing is missing, end it with Q"
            raise refuse(self.path, f"line {self._lines[-1][0]}", cause)

    def _peek(self) -> list[str]:
        """The fields of the next line that has any; none at the end of the file."""
        while self._at < len(self._lines):
            if any(texts := _split(self._lines[self._at][1])):
                return texts
            self._at += 1
        return []

    def _read_line(self, kind: str) -> Record:
        if self._at == len(self._lines):
            raise refuse(
                self.path, f"line {self._lines[-1][0]}", "the file stops in its last record"
            )
        number, line = self._lines[self._at]
        self._at += 1
        record = Record(number, _split(line))
        for column, name, default in layout(kind, self.version):
            if isinstance(default, str):
                record[name] = record.text(column)
            else:
                record[name] = self.number(record, column, name, default)
        return record

    def _read_record(self, section: str) -> Record:
        record = self._read_line(section)
        kinds: list[str] = []
        if section == "transformer":
            kinds = ["impedances", *["winding"] * (3 if record["K"] else 2)]
        elif section in ("two-terminal DC", "VSC DC"):
            kinds = ["VSC converter" if section == "VSC DC" else "converter"] * 2
        elif section == "multi-terminal DC":
            count = record["NCONV"] + record["NDCBS"] + record["NDCLN"]
            kinds = [""] * min(count, len(self._lines))
        elif section == "GNE":
            kinds = [""] * min(self._read_gne_status(record), len(self._lines))
        elif section == "impedance correction":
            record["points"] = self._read_correction_points(record)
        elif section == "substation":
            for kind in ("node", "station switch", "terminal"):
                record[kind] = self._read_substation_block(kind)
        record.more = [self._read_line(kind) for kind in kinds]
        return record

    def _read_substation_block(self, kind: str) -> list[Record]:
        block = []
        while (texts := self._peek()) and texts[0].upper() not in ("0", "Q"):
            block.append(self._read_line(kind))
        if not texts:
            cause = "the file stops in its substation data; if nothing is missing, end it with Q"
            raise refuse(self.path, f"line {self._lines[-1][0]}", cause)
        self._at += texts[0] == "0"
        return block

    def _read_gne_status(self, record: Record) -> int:
        """Set the device's STAT, and return how many lines of parameters follow."""
        at = 3 + max(record["NTERM"], 0)
        counts = [self.number(record, at + k, "NREAL, NINTG or NCHAR", 0) for k in range(3)]
        status = (record, at + 3) if len(record.texts) > at + 3 else (self._read_line(""), 0)
        record["STAT"] = self.number(*status, "STATUS", 1)
        return sum(math.ceil(count / 10) for count in counts)

    def _read_correction_points(self, record: Record) -> list[tuple[float, complex]]:
        """Read an impedance correction table, as pairs of tap ratio (or angle) and factor.

        From version 34 on the factors are complex, and lines follow until a point of zeros.
        """

        def numbers(line: Record) -> list[float]:
            return [self.number(line, k, "each T and F", 0.0) for k in range(len(line.texts))]

        values = numbers(record)[1:]
        # The first releases of version 34 still wrote real factors.
        width = 3 if self.version > 34 or (self.version == 34 and len(values) % 3 == 0) else 2
        while width == 3 and any(values[-3:]) and len(values) % 18 == 0 and len(self._peek()) > 2:
            values += numbers(self._read_line(""))
        points = [values[k : k + width] for k in range(0, len(values), width)]
        return [(at, complex(*factor)) for at, *factor in points if any(factor)]


def read_records(path: Path, findings: Findings) -> RawFile:
    lines = _data_lines(read_text(path, LIMIT_MB))
    first = lines[0][1] if lines else ""
    change, _, version = [*_split(first), "", "", ""][:3]
    if change == "1":
        raise refuse(path, "line 1", "IC is 1, so this only changes a case; save the whole case")
    if change not in ("0", "") or not first or not re.fullmatch(r"(\d{1,3}(\.\d*)?)?", version):
        raise refuse(path, "line 1", "a RAW file starts with IC, SBASE, REV, such as 0, 100.0, 33")
    if not version and (comment := _VERSION_IN_COMMENT.search(first)):
        version = comment[1] or comment[2]
    if not version:
        return _guess_version(path, lines, findings)
    if int(float(version)) not in VERSIONS:
        cause = f"versions {VERSIONS[0]} to {VERSIONS[-1]} are read, and this is version {version}"
        raise refuse(path, "line 1", f"{cause}; save the case as version 33")
    return RawFile(path, lines, int(float(version)))


def _guess_version(path: Path, lines: list[tuple[int, str]], findings: Findings) -> RawFile:
    """Files before version 31 have no REV. Only they have 10 or 11 fields in a bus record."""
    is_old = len(lines) > 3 and len(_split(lines[3][1])) in (10, 11)
    for version in (guess for guess in _GUESSES if (guess <= 30) == is_old):
        try:
            raw = RawFile(path, lines, version)
        except InputError:
            continue
        findings.notice("line 1", f"REV is missing; the records fit version {version}")
        return raw
    cause = "REV is missing, and the records fit no version; give it, as in 0, 100.0, 33"
    raise refuse(path, "line 1", cause)


def _data_lines(text: str) -> list[tuple[int, str]]:
    """The numbered lines from the header on. Blank ones stay: a title or a winding may be blank."""
    lines = [
        line for line in enumerate(text.rstrip().split("\n"), 1) if "@!" not in line[1].lstrip()[:2]
    ]
    lines = lines[next((k for k, (_, line) in enumerate(lines) if line.strip()), len(lines)) :]
    double_spaced = len(lines) > 6 and not any(line.strip() for _, line in lines[1::2])
    return lines[::2] if double_spaced else lines


def _split(line: str) -> list[str]:
    texts: list[str] = _FIELD.findall(line)
    while texts and not texts[-1]:
        texts.pop()
    return texts


def _starts_a_bus(text: str) -> bool:
    return text.isdecimal() and int(text[:20]) > 0


def _next_section(order: list[str], now: str | None, ended: set[Any], line: str) -> str | None:
    """The next in order, unless the comment begins another: some writers leave sections out."""
    left = [section for section in order if section not in ended]
    for section in left:
        name = _OTHER_NAMES.get(section, section).replace("-", "[- ]?")
        if re.search(rf"BEGIN\s+({name})", line, re.IGNORECASE):
            return section
    return next((s for s in left if now and order.index(s) > order.index(now)), None)
