"""A PSS/E RAW file as powerio's records, with guards where that library would lose data."""

import json
import re
from pathlib import Path
from typing import Any

from rvsim.errors import refuse
from rvsim.inputs.files import read_text
from rvsim.inputs.grids.common import LIMIT_MB, Findings

_SECTIONS = (
    "SYSTEM-WIDE,BUS,LOAD,FIXED SHUNT,GENERATOR,BRANCH,SYSTEM SWITCHING DEVICE,TRANSFORMER,AREA,"
    "TWO-TERMINAL DC,VOLTAGE SOURCE CONVERTER,IMPEDANCE CORRECTION,MULTI-TERMINAL DC,"
    "MULTI-SECTION LINE,ZONE,INTER-AREA TRANSFER,OWNER,FACTS CONTROL DEVICE,SWITCHED SHUNT,"
    "GNE DEVICE,INDUCTION MACHINE,SUBSTATION"
)
_HEADER = re.compile(r"\s*([01])[\s,]+[\d.eE+]+(?:[\s,]+(\d{1,3}))?")
_SECTION_END = re.compile(r"\s*0\s*(/.*)?")
_HEADER_LINES = 3
_LEFT_OUT = re.compile(r"PSS/E (.*) section \(")
_BOOKKEEPING = re.compile("OWNER|ZONE|AREA|MULTI-SECTION|SUBSTATION")


def read_records(path: Path, findings: Findings) -> dict[str, Any]:
    try:
        import powerio
    except ImportError:
        raise refuse(path, "", "PSS/E files need an extra: pip install 'rvsim[psse]'") from None
    text = _labelled(path, read_text(path, LIMIT_MB), findings)
    try:
        parsed = powerio.parse(text.encode(), format="psse", name="case.raw")
        records: dict[str, Any] = json.loads(powerio.serialize(parsed).text or "")["value"]["data"]
    except powerio.PowerIOError as error:
        cause = str(error).rpartition("read error: ")[2]
        raise refuse(path, _line_of(cause, text), f"this is not valid RAW data: {cause}") from None
    for diagnostic in parsed.diagnostics:
        if section := _LEFT_OUT.match(diagnostic.message):
            if not _BOOKKEEPING.search(section[1]):
                findings.fault(f"{section[1]} data", "this cannot be modelled; remove its records")
        elif "retained" not in diagnostic.message:
            findings.notice("", diagnostic.message)
    return records


def _line_of(cause: str, text: str) -> str:
    """powerio quotes a bad value but not its line: name the line if only one holds it."""
    if not (quoted := re.search(r'"(.+)"', cause)):
        return ""
    field = re.compile(rf"(?:^|,)\s*{re.escape(quoted[1])}\s*(?:,|$)")
    lines = [k for k, line in enumerate(text.split("\n"), 1) if field.search(line)]
    return f"line {lines[0]}" if len(lines) == 1 else ""


def _labelled(path: Path, text: str, findings: Findings) -> str:
    """Sections are known by their order, but powerio goes by comments, which are optional."""
    lines = text.lstrip().split("\n")
    rows = [k for k, line in enumerate(lines) if not line.lstrip().startswith("@!")]
    version = _version(path, lines[rows[0]] if rows else "")
    rows = [k for k in rows[_HEADER_LINES:] if lines[k].strip()]
    sections = _SECTIONS.split(",")
    if not rows or re.match(r"\s*[1-9]", lines[rows[0]]):
        sections.remove("SYSTEM-WIDE")
    if version < 34:
        sections.remove("SYSTEM SWITCHING DEVICE")
    ends = [k for k in rows if _SECTION_END.fullmatch(lines[k])]
    for k, ended, begun in zip(ends, sections, sections[1:], strict=False):
        if "BEGIN" not in lines[k].upper():
            lines[k] = f"0 / END OF {ended} DATA, BEGIN {begun} DATA"
    if len(ends) > (at := sections.index("BRANCH")):
        for k in range(ends[at - 1], ends[at]):  # a minus only marks the metered end
            lines[k] = re.sub(r"^(\s*\d+[\s,]+)-", r"\1", lines[k])
        _note_wind_modes(lines[ends[at - 2] : ends[at - 1]], version, findings)
    has_quit = any(re.fullmatch(r"\s*[Qq]\s*(/.*)?", lines[k]) for k in rows)
    if not has_quit and len(ends) <= sections.index("SWITCHED SHUNT"):
        place = f"line {len(lines)}"
        raise refuse(path, place, f"the file stops in its {sections[len(ends)]} data, without Q")
    return "\n".join(lines)


def _note_wind_modes(generators: list[str], version: int, findings: Findings) -> None:
    """powerio drops WMOD, whose values 2 and 3 take a unit's limits from its power factor."""
    at = 28 if version >= 35 else 26
    for line in generators:
        fields = re.split(r"\s*,\s*|\s+", re.sub("'[^']*'", "ID", line).partition("/")[0].strip())
        if fields[at : at + 1] in (["2"], ["3"]):
            what = "WMOD and WPF are not read, so QT and QB are its limits; check them"
            findings.notice(f"generator at bus {fields[0]}", what)


def _version(path: Path, first_line: str) -> int:
    if not (header := _HEADER.match(first_line)):
        raise refuse(path, "line 1", "a RAW file starts with IC, SBASE, REV, such as 0, 100.0, 33")
    if header[1] == "1":
        raise refuse(path, "line 1", "IC is 1, so this only changes a case; save the whole case")
    if not 32 <= int(header[2] or 0) <= 35:
        cause = f"versions 32 to 35 are read, and REV is {header[2] or 'missing'}"
        raise refuse(path, "line 1", f"{cause}; save the case as version 33")
    return int(header[2])
