"""RAW syntax: defaults, endings, versions, units, and equipment that is switched off."""

import numpy as np
import pytest

from rvsim.inputs.grids import read_grid
from tests.grids.cases import branch, bus, gen, near, noted, pypower_vm_pu, refusal, saved, solve
from tests.grids.raw_files import read_two_buses, two_buses

PLAIN_PU = 0.917527  # bus 2, from the quadratic of a load behind 0.02 + j0.15 pu


def test_omitted_reactive_limits_are_wide(tmp_path):
    grid = read_two_buses(tmp_path, bus="1,,,3\n2,,,2", generator="1\n2,'1',10,,,,1.0")
    assert solve(grid, q_limits=True).vm_pu[1] == near(1.0)
    assert grid.generators.q_max_mvar.tolist() == [9999, 9999]
    assert grid.generators.rating_mva.tolist() == [100, 100]


def test_a_transformer_of_defaults(tmp_path):
    grid = read_two_buses(tmp_path, branch="", transformer="1,2\n0.02,0.15\n,,,,,,1\n")
    assert solve(grid).vm_pu[1] == near(PLAIN_PU)
    steps = grid.tap_changers[0].steps
    assert (steps.last, steps.initial, steps.zero, steps.step) == near((32, 16, 0.9, 0.00625))


@pytest.mark.parametrize(
    "transformer",
    [
        "1,2,0,'1',1,1,1,0.001,-0.002\n0.02,0.15\n1.05\n0.98",
        "1,2,0,'1',2,2,1,0.001,-0.002\n0.01,0.075,50\n115.5\n107.8",
        "1,2,0,'1',3,3,2,110250,0.00493053\n500000,0.0756637,50\n1.0,115.5\n0.98",
    ],
    ids=["pu", "kV and own base", "nameplate"],
)
def test_transformer_units(tmp_path, transformer):
    buses = [bus(1, 3), bus(2, 1, 60, 40)]
    series = branch(1, 2, 0.02 * 0.98**2, 0.15 * 0.98**2, 1.05 / 0.98)
    grid = read_two_buses(tmp_path, branch="", transformer=transformer)
    assert solve(grid).vm_pu == near(pypower_vm_pu(buses, [gen(1)], [series]))
    assert grid.branches.outer_pu[0, 0] == near(0.001 - 0.002j)


@pytest.mark.parametrize("version", range(29, 36))
def test_each_version_has_its_own_shunt_record(tmp_path, version):
    middle = {29: "1,1.03,0.98,0,''", 30: "1,1.03,0.98,0,100,''", 31: "1,1.03,0.98,0,100,''"}
    shunt = f"2,{middle.get(version, '1,0,1,1.03,0.98,0,100,')},50,5,10"
    if version == 35:
        shunt = "2,'1',1,0,1,1.03,0.98,0,0,100,'',50,1,5,10"
    grid = read_two_buses(tmp_path, version, switched_shunt=shunt)
    assert solve(grid).vm_pu[1] == near(0.99853, 1e-5)
    assert solve(grid, [0]).vm_pu[1] == near(PLAIN_PU)


@pytest.mark.parametrize("header", ["0 100.0 / PSS/E-29.5 MON", "0, 100.0"])
def test_an_old_file_has_no_rev_and_its_shunts_in_the_bus_data(tmp_path, header):
    buses = "1,'A',110,3,0,0,1,1,1,0,1\n2,'B',110,1,0,30,1,1,1,0,1"
    text = two_buses(29, bus=buses, switched_shunt="2,0,1,1,0,' ',20,2,10").removesuffix("Q\n")
    grid = read_grid(saved(tmp_path, header + text[text.index("\n") :], "a.raw"))
    assert solve(grid).vm_pu[1] == near(0.99853, 1e-5)
    assert noted(grid, "fit version 29") == ("/" not in header)


def test_a_shunt_block_that_is_off_does_not_count(tmp_path):
    shunt = "2,'1',1,0,1,1.05,0.95,0,0,100,'',20,1,1,10,0,2,25,1,2,10"
    steps = read_two_buses(tmp_path, 35, switched_shunt=shunt).banks[0].steps
    assert steps.last * steps.step == 30


@pytest.mark.parametrize("version", [30, 33, 35])
def test_q_may_follow_any_section_or_record(tmp_path, version):
    lines = two_buses(version).splitlines()[:-1]
    after_branch = next(k for k, line in enumerate(lines) if line.startswith("1,2,")) + 1
    for end in range(after_branch, len(lines) + 1):
        text = "\n".join([*lines[:end], "q / the end", "1, 2, notes"])
        assert len(read_grid(saved(tmp_path, text, "a.raw")).branches) == 1


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(",", " "),
        lambda text: text.replace(",", "\t").replace("'", '"'),
        lambda text: text.replace("\n", "\n\n"),
        lambda text: text.replace("0.15", "1.5D-1").replace("\n0\n", "\n0,,,\n"),
        lambda text: text.replace("Q\n", "0\n0\n\x1a"),
        lambda text: text.replace("'B'", "'O'HARE / 2'"),
    ],
    ids=["blanks", "tabs", "double spaced", "fortran", "no Q", "apostrophe"],
)
def test_other_spellings(tmp_path, change):
    grid = read_grid(saved(tmp_path, change(two_buses()), "a.raw"))
    assert solve(grid).vm_pu[1] == near(PLAIN_PU)


UNMODELLED = {
    "multi_terminal": "'M',2,2,1,{on},1\n1,4,10\n2,4,10\n1,1\n2,2\n1,2,'1',1,29",
    "facts": "'F',2,1,{on},10,0,1.0,100",
    "gne": "'G','MODEL',1,2,12,1,0\n{on},1,2\n0,0,0,0,0,0,0,0,0,0\n0,0\n0",
    "induction": "2,'1',{on},1,2,1,1,1,1,1,5,0.69,1,2",
}


@pytest.mark.parametrize("section", UNMODELLED)
def test_equipment_without_a_model_is_refused_only_in_service(tmp_path, section):
    on, off = ({section: UNMODELLED[section].format(on=status)} for status in (1, 0))
    assert solve(read_two_buses(tmp_path, **off)).vm_pu[1] == near(PLAIN_PU)
    assert "cannot be modelled" in refusal(saved(tmp_path, two_buses(**on), "a.raw"))


def test_other_equipment_that_is_off(tmp_path):
    grid = read_two_buses(
        tmp_path,
        bus="1,'A',110,3\n2,'B',110\n3,'DEAD',0,4",
        generator="1\n3,'1',5,0,9,-9,0",
        transformer="1,2,0,'1',1,1,1,0,0,2,'',0\n0,0\n0\n0\n1,3,0,'1',2\n0\n110\n20",
        two_terminal="'D',0\n1,0\n2,0",
        vsc="'V',0\n1,1\n2,2\n'W',1\n1,0\n2,2",
        facts="'F',3,0,1",
    )
    assert solve(grid).vm_pu == near([1, PLAIN_PU, np.nan])


def test_complex_correction_factors_run_over_lines(tmp_path):
    table = "7," + ",".join(f"{0.7 + k / 20:.2f},1,0" for k in range(6)) + "\n1,2,0.5,0,0,0"
    transformer = f"1,2\n0.01,0.05\n1,0,0,{'0,' * 12}0,0,0,1.1,0.9,1.1,0.9,33,7\n1"
    grid = read_two_buses(tmp_path, 35, branch="", transformer=transformer, correction=table)
    assert grid.branches.z_pu[0] == near((0.01 + 0.05j) * (2 + 0.5j))


def test_extreme_numbers_are_refused_or_read_but_never_crash(tmp_path):
    wide = read_two_buses(tmp_path, generator="1,'1',0,0,1e308,-1e308")
    assert solve(wide, q_limits=True).vm_pu[1] == near(PLAIN_PU)
    text = two_buses(transformer="1,2\n0,0.1\n1e308\n1")
    assert "its ratio must be near 1" in refusal(saved(tmp_path, text, "a.raw"))
