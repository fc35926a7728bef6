"""Read a text file, a workbook or a compressed file as rows of text cells."""

import csv
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from itertools import chain
from pathlib import Path

from rvsim.errors import refuse
from rvsim.inputs.files import check_zip, decode, read_bytes
from rvsim.inputs.profiles.cells import TIMES, CellKind, blocks, kinds_of
from rvsim.inputs.profiles.padding import spaces_to_tabs
from rvsim.inputs.profiles.words import option

LIMIT_MB = 200
_CELL_LIMIT = 20_000_000  # a few bytes of a workbook can place a cell a million rows down
_HEAD_CHARS = 60_000
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class RawSheet:
    """A whole text file, or one sheet of a workbook."""

    name: str
    rows: Iterable[list[str]]
    separator: str = ""
    notices: tuple[str, ...] = ()
    padded: bool = False  # the columns are lined up with runs of spaces


def open_pages(path: Path, encoding: str | None) -> list[RawSheet]:
    """Return the file's pages. Its content decides the format, whatever its name says."""
    data = read_bytes(path, LIMIT_MB)
    try:
        if data.startswith(_OLD_EXCEL):
            return _old_workbook(path, data)
        if data.startswith(b"PK\x03\x04"):
            check_zip(path, LIMIT_MB)
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if "xl/workbook.xml" in archive.namelist():
                    return _workbook(path, data)
                data = archive.read(_only_member(path, archive))
        elif data.startswith(b"\x1f\x8b"):
            data = _gunzipped(path, data)
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise refuse(path, "", f"the packed file is damaged ({error})") from None
    return [_text_page(path, data, encoding)]


def _only_member(path: Path, archive: zipfile.ZipFile) -> str:
    names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX", name)]
    if len(names) != 1:
        raise refuse(path, "", "this is neither an xlsx workbook nor a zip of one CSV file")
    return names[0]


def _gunzipped(path: Path, data: bytes) -> bytes:
    limit = min(LIMIT_MB * 10**6, max(200 * len(data), 10**7))
    with gzip.open(io.BytesIO(data)) as file:
        unpacked = file.read(limit + 1)
    if len(unpacked) > limit:
        raise refuse(path, "", f"it unpacks to over {limit / 1e6:.0f} MB, the limit for its size")
    return unpacked


def _text_page(path: Path, data: bytes, encoding: str | None) -> RawSheet:
    text, guessed = decode(path, data, encoding)
    if re.match(r"\s*(<[?!a-zA-Z][^>]*[ ?][^>]*>|<html|<table|\{|\[\s*[\[{]|%PDF)", text):
        raise refuse(path, "", "this is not a table; save the load as CSV or xlsx")
    notices = [f"read as {guessed} text; if not, set {option('encoding')}"] if guessed else []
    separator = _separator(text[:_HEAD_CHARS])
    padded = separator == " " and len(re.findall(r"\S {2,}\S", text[:_HEAD_CHARS])) > 2
    if padded:
        text = spaces_to_tabs(text)
    elif separator == " ":
        text = re.sub(" +", "\t", re.sub(r"(?m)^ +", "", text))
    rows = _split(path, text, separator.replace(" ", "\t"))
    return RawSheet("", rows, separator, tuple(notices), padded)


def _separator(head: str) -> str:
    """Return the separator that leaves the most times and numbers. A comma may be a decimal."""
    if stated := re.match(r"sep=([^\"\n])", head.lstrip('"')):
        return stated[1]
    lines = [line for line in head.split("\n", 200)[:200] if re.search(r"\d", line)]
    lines = lines[len(lines) // 3 :: 1 + len(lines) // 15]
    titled = re.match(r"[^\d,\n]+\n", head)
    if titled and all(re.fullmatch(r"[-\d.]+(,\d+)?", line) for line in lines):
        return ";"  # one column, with decimal commas

    def typed(separator: str) -> int:
        rows = (csv.reader([line], delimiter=separator, skipinitialspace=True) for line in lines)
        kinds = (kinds_of(cells) for row in rows for cells in row if len(cells) > 1)
        return sum(kind is CellKind.NUMBER or kind in TIMES for row in kinds for kind in row)

    scores = {separator: typed(separator) for separator in ",;\t|，" if separator in head}
    best = max(scores, key=lambda mark: (scores[mark], mark != ","), default=",")
    spaced = not any(2 * sum(mark in line for line in lines) > len(lines) for mark in ";\t")
    commas = {line.count(",") for line in lines}
    if len(commas) == 1 and (count := commas.pop()):  # a header with as many shows that they part
        spaced &= not re.search(rf"(?m)^[^\d,\n][^,\n]*(?:,[^\d,\n][^,\n]*){{{count}}}$", head)
    return " " if spaced and scores.get(best, 0) <= len(lines) < typed(" ") / 1.5 else best


def _split(path: Path, text: str, separator: str) -> Iterator[list[str]]:
    lines = chain.from_iterable(
        io.StringIO(block + "\n") for block in blocks(text.rstrip("\n"), "\n")
    )
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        yield from reader
    except csv.Error:
        cause = "a cell runs on without end; is a quotation mark above it not closed?"
        raise refuse(path, f"line {reader.line_num}", cause) from None


def _workbook(path: Path, data: bytes) -> list[RawSheet]:
    import openpyxl

    def rows(sheet: openpyxl.worksheet._read_only.ReadOnlyWorksheet) -> Iterator[Iterable[object]]:
        sheet.reset_dimensions()  # the stated size is often wrong
        yield from sheet.iter_rows(values_only=True)

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception as error:  # the library has no one error for a damaged file
        raise refuse(path, "", f"the workbook is damaged ({error}); save it again") from None
    shown = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
    return [RawSheet(sheet.title, _as_text(path, rows(sheet))) for sheet in shown]


def _old_workbook(path: Path, data: bytes) -> list[RawSheet]:
    import xlrd

    def value(cell: xlrd.sheet.Cell) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            if cell.value <= 1:
                return timedelta(days=cell.value)
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    try:
        book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)
    except Exception as error:  # as above
        cause = f"the workbook is damaged or has a password ({error}); save it again as xlsx"
        raise refuse(path, "", cause) from None
    return [
        RawSheet(sheet.name, _as_text(path, (map(value, row) for row in sheet.get_rows())))
        for sheet in book.sheets()
        if not sheet.visibility
    ]


def _as_text(path: Path, rows: Iterable[Iterable[object]]) -> Iterator[list[str]]:
    cells = 0
    try:
        for row in rows:
            texts = list(map(_text, row))
            if (cells := cells + max(len(texts), 4)) > _CELL_LIMIT:
                break
            yield texts
    except Exception as error:  # as above
        raise refuse(path, "", f"the workbook is damaged ({error}); save it again") from None
    if cells > _CELL_LIMIT:
        raise refuse(path, "", f"a sheet spans more than {_CELL_LIMIT:,} cells, the limit")


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text  # 1.234 is no 1234
    if isinstance(value, datetime) and value.year <= 1900:  # a time of day; day 1 is 24:00
        value = timedelta(days=value.year == 1900, hours=value.hour, minutes=value.minute)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime | time):
        return value.isoformat().removesuffix("T00:00:00")
    return str(value).replace("\0", "")
