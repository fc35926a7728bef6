"""Opening users' files."""

import gzip
import io
import os
import tracemalloc
import zipfile

import openpyxl
import pytest

from rvsim.errors import InputError
from rvsim.inputs.files import check_zip, read_bytes, read_text
from rvsim.inputs.profiles import describe, rows
from tests.profiles.files import refusal


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_text_reads_the_same_however_it_was_saved(tmp_path, encoding, end):
    text = '# Süd – été\nname = "Größe"\n'
    (tmp_path / "a").write_bytes(text.replace("\n", end).encode(encoding))
    assert read_text(tmp_path / "a", 1) == text


def test_a_named_encoding_holds(tmp_path):
    (tmp_path / "a").write_bytes("x\n부하".encode("cp949"))
    assert read_text(tmp_path / "a", 1, "cp949") == "x\n부하"
    for encoding, said in (("utf-8", "line 2: this is not utf-8"), ("rot13", "not an encoding")):
        with pytest.raises(InputError, match=said):
            read_text(tmp_path / "a", 1, encoding)


def test_only_ordinary_files_are_opened(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, said in (("none", "no such file"), (".", "a folder"), ("pipe", "a pipe")):
        with pytest.raises(InputError, match=said):
            read_bytes(tmp_path / name, 1)


def peak_mb_of_refusing(work, said):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=said):
            work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def test_an_oversized_file_is_refused_unread(tmp_path):
    with open(tmp_path / "big.csv", "wb") as file:
        file.truncate(201_000_000)
    assert peak_mb_of_refusing(lambda: describe(tmp_path / "big.csv"), "limit is 200 MB") < 20


def test_a_zip_bomb_is_refused_unpacked(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", b" " * 30_000_000)
    for work in (check_zip, describe):
        assert peak_mb_of_refusing(lambda work=work: work(tmp_path / "a.xlsx"), "unpacks to") < 20


def test_a_gzip_bomb_is_refused(tmp_path):
    assert "unpacks to over" in refusal(tmp_path, gzip.compress(b"0" * 30_000_000))


def test_a_cell_far_away_counts_against_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "_CELL_LIMIT", 10_000)
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"], book.active["XFD1000000"] = 1, 2
    book.save(saved)
    assert "more than 10,000 cells" in refusal(tmp_path, saved.getvalue())
