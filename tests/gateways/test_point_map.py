"""The point map reads the same however it was saved, and its faults name their lines."""

import csv

import pytest

from rvsim.errors import InputError
from rvsim_api import pb
from rvsim_services.cli.gateway import read_point_map
from rvsim_services.gateways import iec104, modbus
from rvsim_services.gateways.errors import BadInput
from rvsim_services.gateways.point_map import read_map, write_map

POINTS = {
    point.id: point
    for point in (
        pb.Point(id="tap:4-7", control=True, device=pb.Device(last_position=4), name="=1+1, Süd"),
        pb.Point(id="position:tap:4-7"),
        pb.Point(id="voltage:4", unit="pu"),
    )
}
CLEAN = "id,address,scale,dead_band,name\ntap:4-7,10,,,Süd\nvoltage:4,1200,2.5,0.002,\n"


def read(folder, content, protocol=modbus):
    path = folder / "points.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    rows = read_map(path, read_point_map(path), POINTS, protocol.claims, protocol.ADDRESSES)
    return [(row.id, row.address, row.scale, row.dead_band) for row in rows]


@pytest.mark.parametrize(
    "saved",
    [
        lambda t: t.encode("utf-8-sig"),
        lambda t: t.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("cp1252"),
        lambda t: t.replace(",", "\t").encode("utf-16"),
        lambda t: "sep=;\n" + t.replace(",", ";"),
        lambda t: "Our points\n\n" + t.replace("\n", ",\n\n").replace("id,address", "ID , Address"),
        lambda t: t.replace("1200", '"1,200"').replace(",10,", ",10.0,").replace("\n", "\r"),
        lambda t: t + "# a remark, 5\nposition:tap:4-7,,,,\n,,,,\n",
    ],
)
def test_however_it_was_saved(tmp_path, saved):
    assert read(tmp_path, saved(CLEAN)) == [("tap:4-7", 10, 1, 0), ("voltage:4", 1200, 2.5, 0.002)]


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("position:tap:4-7,10", "10 is a duplicate: it belongs to 'tap:4-7' on line 2"),
        ("position:tap:4-7,1201", "register 1201 is a duplicate"),
        ("position:tap:4-7,65535", "65536 is not from 0 to 65535"),
        ("position:tap:4-7,ten", "whole number"),
        ("position:tap:4-7,20,0", "scale cannot be 0"),
        ("position:tap:4-7,20,1.000", "two ways"),
        ("position:tap:4-7,20,1,nan", "dead_band is a number"),
        ("position:tap:4-7,20,1,0,5,x", "6 cells"),
        ('position:tap:4-7,20,,,"open\nloss,30,,,', "quotation mark"),
        ("voltage:44,20", "no point 'voltage:44'; did you mean 'voltage:4'"),
        ("voltage:4,20", "on line 3 already"),
        *((f"position:tap:4-7{s}20{s}1", "do not match the header's") for s in ";\t| "),
        ('"position:tap:4-7,20,1"', "do not match the header's"),
        (",,position:tap:4-7,20", "do not match the header's"),
        ("#N/A,20", "no point '#N/A'"),
    ],
)
def test_a_fault_is_refused_with_its_line(tmp_path, line, said):
    with pytest.raises(BadInput, match=rf"points.csv: line 4: .*{said}"):
        read(tmp_path, CLEAN + line + "\n")


def test_a_scale_with_a_space_between_its_thousands(tmp_path):
    assert read(tmp_path, CLEAN.replace("2.5", "10\xa0000"))[1][2] == 10_000


def test_addresses_follow_each_protocols_rules(tmp_path):
    assert len(read(tmp_path, CLEAN + "position:tap:4-7,1201\n", iec104)) == 3
    with pytest.raises(BadInput, match="line 2: address 0 is not from 1 to"):
        read(tmp_path, CLEAN.replace(",10,", ",0,"), iec104)


@pytest.mark.parametrize("content", [b"", b"id,address\n", b"point,ioa\nloss,1\n", b"PK\x03\x04"])
def test_what_is_no_map(tmp_path, content):
    with pytest.raises((BadInput, InputError), match=r"points\.csv"):
        read(tmp_path, content)


def test_a_new_map_suits_both_protocols_and_keeps_names_as_text(tmp_path):
    path = tmp_path / "new.csv"
    many = POINTS | {f"angle:{k}": pb.Point(id=f"angle:{k}") for k in range(22_000)}
    assert write_map(path, many, modbus.LAST_DEFAULT_ADDRESS) == len(many) - 21_486
    for protocol in (modbus, iec104):
        rows = read_map(path, read_point_map(path), many, protocol.claims, protocol.ADDRESSES)
        assert len(rows) == 6 + 21_486 and rows[-1].quality_address == 65_535
    with path.open(encoding="utf-8-sig") as file:
        assert {row["id"]: row["name"] for row in csv.DictReader(file)}["tap:4-7"] == "'=1+1, Süd"


def test_a_name_may_begin_with_a_hash_and_remarks_stay_remarks(tmp_path):
    rows = "name,id,address\n#1 transformer,tap:4-7,10\n# seen, by us, today\nBuses\n"
    rows += "voltage:4 was at 12 before\nold,#voltage:4,\n# 4,voltage:4,14\n"
    assert [row[:2] for row in read(tmp_path, rows)] == [("tap:4-7", 10), ("voltage:4", 14)]
    for rows in ("id,address\n#tap:4-7,10\nvoltage:4,4", "address,id\n#10,tap:4-7\n4,voltage:4"):
        assert [row[:2] for row in read(tmp_path, rows)] == [("voltage:4", 4)]


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("tap:4-7,10\nid,address\nvoltage:4,4\n", "line 1: a point is above the header"),
        ('id,address,name\ntap:4-7,10,"open\nvoltage:4,4', "line 2: a quotation mark"),
        ("name,id,address\n#1 transformer,tap:47,10\n", "line 2: the run has no point"),
        ("name,id,address\nBus;voltage:4;4\n", "line 2: its cells do not match"),
    ],
)
def test_no_row_is_passed_over_in_silence(tmp_path, rows, said):
    with pytest.raises(BadInput, match=said):
        read(tmp_path, rows)
