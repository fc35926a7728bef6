"""Expected values come from the same grid, converted by hand and solved by PYPOWER."""

import re
from itertools import pairwise

import numpy as np
import pytest

from rvsim.inputs.grids import read_grid
from rvsim.inputs.scenario.gangs import parallel_groups
from tests.grids.cases import branch, bus, gen, near, noted, pypower_vm_pu, refusal, saved, solve

SECTIONS = {
    "BUS": """1,'NORD',110,3,1,1,1,1,0,1.08,0.92,1.1,0.9
2,'SÜD, 2',20,1,1,1,1,1,0,1.1,0.9,1.1,0.9
3,'GEN',10,2,1,1,1,1.01,0,1.1,0.9,1.1,0.9
4,'END',20,1,2,1,1,1,0,1.1,0.9,1.1,0.9
5,'OFF',20,4,1,1,1,1,0,1.1,0.9,1.1,0.9
""",
    "LOAD": "2,'1',1,1,1,20,8,0,0,3,-1.5,1,1,0\n4,'1',0,1,1,99,9,0,0,0,0,1,1,0\n",
    "FIXED SHUNT": "2,'1',1,0.1,2\n",
    "GENERATOR": "1,'1',0,0,99,-99,1,0,100,0,1,0,0,1,1,100,99,0,1,1\n"
    "3,'1',5,0,9,-9,1.01,0,100,0,1,0,0,1,1,100,99,0,1,1\n",
    "BRANCH": "2,4,'1',0.01,0.1,0,50,0,0,0,0,0,0,1,1,0,1,1\n",
    "TRANSFORMER": """1,4,0,'1',2,2,1,0,0,2,'T2',1,1,1
0.004,0.12,40
112.2,110,0,40,0,0,1,4,121,99,1.05,0.95,21,0,0,0,0
20,20
1,2,3,'1',1,1,1,0,0,2,'T3',1,1,1
0,0.3,100,0,0.2,100,0,0.4,100,1,0
1.02,0,0,40,0,0,1,2,1.1,0.9,1.05,0.95,11,0,0,0,0
1.01,0,0,30,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
1,0,30,20,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
""",
    **dict.fromkeys(["AREA", "TWO-TERMINAL DC", "VSC DC LINE", "IMPEDANCE CORRECTION"], ""),
    **dict.fromkeys(["MULTI-TERMINAL DC", "MULTI-SECTION LINE", "ZONE"], ""),
    **dict.fromkeys(["INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE"], ""),
    "SWITCHED SHUNT": "4,1,0,1,1.05,0.95,0,100,'',2,1,-2,3,2\n",
    "GNE": "",
}


def raw(**changes):
    sections = SECTIONS | {name.replace("_", " "): text for name, text in changes.items()}
    body = "".join(
        f"{sections[name]}0 / END OF {name} DATA, BEGIN {after} DATA\n"
        for name, after in pairwise(sections)
    )
    return f"0, 100.0, 33, 0, 0, 60.0 / made up\nA title\n\n{body}0\nQ\n"


def expected_pu(two=1.02, three=1.02, bank_mvar=2, correction=1):
    buses = [bus(1, 3), bus(2, 1, 20, 8), bus(3, 2), bus(4), bus(6)]
    buses[1][4:6], buses[3][5], buses[2][8] = (3.1, 0.5), bank_mvar, 30
    legs = [branch(1, 6, 0, 0.25, three), branch(2, 6, 0, 0.05, 1.01), branch(3, 6, 0, 0.15, 1, 30)]
    branches = [branch(2, 4, 0.01, 0.1), branch(1, 4, 0.01 * correction, 0.3 * correction, two)]
    return [*pypower_vm_pu(buses, [gen(1), gen(3, 5, vm_pu=1.01)], branches + legs)[:4], np.nan]


@pytest.mark.parametrize(
    "text, encoding",
    [
        (raw(), "utf-8"),
        (raw().replace("\n", "\r\n"), "cp1252"),
        (re.sub(" / END.*", "", raw()), "utf-16"),
        (re.sub(", BEGIN.*", "", raw()), "utf-8-sig"),
        (raw().replace(", BEGIN SWITCHED SHUNT DATA", ""), "utf-8"),
        (raw().replace("\n2,4,", "\n2,-4,"), "utf-8"),
    ],
    ids=["clean", "windows", "no comments", "short comments", "one short", "metered end"],
)
def test_a_case(tmp_path, text, encoding):
    grid = read_grid(saved(tmp_path, text, "a.RAW", encoding))
    assert solve(grid).vm_pu[:5] == near(expected_pu())
    assert grid.buses.name[:2] == ("NORD", "SÜD, 2") and grid.buses.vm_max_pu[0] == 1.08


def test_its_own_devices_move(tmp_path):
    grid = read_grid(saved(tmp_path, raw(), "a.raw"))
    devices = {
        d.id: (d.steps.first, d.steps.initial, d.steps.last)
        for d in (*grid.tap_changers, *grid.banks)
    }
    assert devices == {"tap:1-4": (0, 12, 20), "tap:1-2-3": (0, 6, 10), "shunt:4": (-1, 1, 3)}
    assert solve(grid, [7, 4, -1]).vm_pu[:5] == near(expected_pu(0.97, 0.98, -2))


def test_impedance_correction(tmp_path):
    text = raw(
        TRANSFORMER=SECTIONS["TRANSFORMER"].replace("0.95,21,0", "0.95,21,1"),
        IMPEDANCE_CORRECTION="1,0.9,1.1,1.0,1.0,1.1,0.9\n",
    )
    grid = read_grid(saved(tmp_path, text, "a.raw"))
    assert solve(grid).vm_pu[:5] == near(expected_pu(correction=0.98))
    assert noted(grid, "its impedance stays")


def test_version_35_with_a_breaker(tmp_path):
    text = f"""@!IC,SBASE,REV
0, 100.0, 35, 0, 0, 60.0


GENERAL, THRSHZ=0.0001
0
1,'A',110,3,1,1,1,1,0,1.1,0.9,1.1,0.9
2,'B',110,1,1,1,1,1,0,1.1,0.9,1.1,0.9
3,'C',110,1,1,1,1,1,0,1.1,0.9,1.1,0.9
0
3,'1',1,1,1,55,21,0,0,0,0,1,1,0,5,1,1,''
0
0
1,'1',0,0,99,-99,1,0,0,100,0,1,0,0,1,1,100,99,0,0,1,1
0
1,2,'1',0.02,0.0799,0,'L',{"0," * 16}1,1,0,1,1
0
2,3,'1',0.0001,{"0," * 12}1,1,1,2,'BRK'
0
Q
"""
    assert solve(read_grid(saved(tmp_path, text, "a.raw"))).vm_pu[2] == near(0.972582)


@pytest.mark.parametrize(
    "text, message",
    [
        (raw(FACTS_DEVICE="'F',2,4,1,0,0,1,50,0,0.9,1.1,1,0,0.05,100,1,0,0,0,0,''\n"), "FACTS"),
        (raw()[:700], "the file stops in its"),
        (raw().replace(" 33,", " 26,", 1), "line 1: versions 29 to 35 are read"),
        ("1" + raw()[1:], "only changes a case"),
        (raw().replace("0.01,0.1,", "0.01,O.1,"), "line 18: X must be a number, not 'O.1'"),
        (raw().replace("\n2,4,", "\n2,77,"), "unknown bus 77"),
        ("", "line 1: a RAW file starts with"),
    ],
    ids=["facts", "cut", "old", "change", "letter", "bus", "empty"],
)
def test_bad_files(tmp_path, text, message):
    assert message in refusal(saved(tmp_path, text, "a.raw"))


@pytest.mark.parametrize(
    "mode, limits_mvar", [("1,0.8", (-9, 9)), ("2,0.8", (-3.75, 3.75)), ("3,-0.8", (-3.75, -3.75))]
)
def test_a_wind_machines_limits_follow_its_mode(tmp_path, mode, limits_mvar):
    wind = SECTIONS["GENERATOR"].removesuffix("\n") + f",0,1,0,1,0,1,{mode}\n"
    units = read_grid(saved(tmp_path, raw(GENERATOR=wind), "w.raw")).generators
    assert (units.q_min_mvar[1], units.q_max_mvar[1]) == near(limits_mvar)


def test_two_taps_on_one_transformer_go_by_their_windings(tmp_path):
    three = SECTIONS["TRANSFORMER"].split("\n", 4)[4].replace("30,0,0,0,0,1.1", "30,0,0,1,2,1.1")
    (tmp_path / "t.raw").write_text(raw(TRANSFORMER=three + three.replace("'1'", "'2'")))
    grid = read_grid(str(tmp_path / "t.raw"))
    assert [[tap.id for tap in group] for group in parallel_groups(grid, grid.tap_changers)] == [
        ["tap:1-2-3/1", "tap:1-2-3/1:2"],
        ["tap:1-2-3/2", "tap:1-2-3/2:2"],
    ]
