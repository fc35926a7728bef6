import json
import subprocess
import sys

import numpy as np
import pytest
from pypower import api as pypower
from scipy.io import savemat

from rvsim.inputs.grids import matpower_files, read_grid
from rvsim.inputs.grids.matpower_files import read_m, standard_case
from tests.commands import rvsim
from tests.grids.cases import (
    branch,
    bus,
    case_text,
    gen,
    near,
    noted,
    pypower_vm_pu,
    read_case,
    refusal,
    saved,
    solve,
)

TWO_BUSES = [bus(1, 3), bus(2, 1, 50, 20)], [gen(1)], [branch(1, 2)]
TEXT = case_text(*TWO_BUSES)
LOSS_MW = 0.613163  # PYPOWER


def test_a_dc_line_is_left_out_with_a_notice():
    assert noted(read_grid("matpower:case_RTS_GMLC"), "DC line")
    assert not noted(read_grid("matpower:case9"), "DC line")


def test_every_small_standard_case_agrees_with_pypower():
    paths = [p for p in standard_case("case9").parent.glob("case*.m") if p.stat().st_size < 150_000]
    assert len(paths) > 45
    for path in paths:
        case, flow = read_m(path), solve(read_grid(str(path)))
        theirs = pypower_vm_pu(case["bus"], case["gen"], case["branch"], case["baseMVA"].item())
        assert flow.converged, path.stem
        if path.stem != "case16am":  # an impedance of 1e-9 keeps PYPOWER from its tolerance
            assert flow.vm_pu == near(theirs, 1e-7), path.stem


@pytest.mark.parametrize("seed", range(12))
def test_odd_random_cases_agree_with_pypower(tmp_path, seed):
    """Units on PQ buses or out of service, PV buses without one, loose numbers, shifters."""
    random = np.random.default_rng(seed)
    numbers = random.choice(900, 9, replace=False) + 1
    kinds = [3, *random.choice([1, 2, 2, 3], 7, p=[0.4, 0.25, 0.25, 0.1]), 4]
    buses = [bus(n, k, *random.uniform(0, 9, 2)) for n, k in zip(numbers, kinds, strict=True)]
    buses[1][4:6] = 1, 4
    vm_pu = dict(zip(numbers, random.uniform(0.99, 1.03, 9), strict=True))
    units = [
        gen(
            n,
            random.uniform(0, 9),
            vm_pu=vm_pu[n],
            q_mvar=3,
            on=int(k == 0 or random.random() < 0.7),
        )
        for k, n in enumerate([numbers[0], *random.choice(numbers, 8)])
    ]
    pairs = [(numbers[random.integers(k)], numbers[k]) for k in (*range(1, 9), 5, 6)]
    branches = [
        branch(*pair, ratio=random.choice([0, 0.97]), shift=k % 3) for k, pair in enumerate(pairs)
    ]
    branches[-1][10], branches[0][4] = 0, 0.05
    flow = solve(read_case(tmp_path, buses, units, branches))
    assert flow.vm_pu == near([*pypower_vm_pu(buses, units, branches)[:8], np.nan], 1e-7)


def test_without_a_reference_the_first_pv_bus_is_the_slack(tmp_path):
    buses = [bus(7, 3), bus(5, 2), bus(3, 2, 50, 20)]
    units = [gen(3, 10), gen(7, on=0), gen(5)]
    grid = read_case(tmp_path, buses, units, [branch(7, 5), branch(5, 3)])
    assert grid.generators.slack.tolist() == [False, False, True]
    assert noted(grid, "bus 5: as the first PV bus") and solve(grid).converged


def test_names_limits_and_loads(tmp_path):
    after = """mpc.bus_name = { 'O''Hare % 1; ]'; "=Süd  " };
    mpc.bus(2, 12:13) = 0;  mpc.gen(1, 4:5) = [Inf -Inf];"""
    grid = read_case(tmp_path, *TWO_BUSES, after=after)
    assert grid.buses.name == ("O'Hare % 1; ]", "=Süd")
    assert grid.loads.bus.tolist() == [1]
    assert (grid.buses.vm_min_pu[1], grid.buses.vm_max_pu[1]) == (0.9, 1.1)
    assert noted(grid, "1 of 2 buses: no usable voltage limits")
    assert (grid.generators.q_min_mvar[0], grid.branches.rating_mva[0]) == (-np.inf, np.inf)


@pytest.mark.parametrize(
    "text",
    [
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace(";\n", "\n"),
        TEXT.replace("\n\t", "\n").replace("\t", ", "),
        TEXT.replace("\t", "\xa0"),
        TEXT.replace("\t50\t", " ... ] ; a note\n 5.0E+01 "),
        TEXT.replace("\t50\t20", "\t100/2\t+2d1"),
        TEXT.replace("[\n", "[ % it's [1 2]\n%{\n9 9;\n%{\n%}\n8;\n%}\n"),
        TEXT.replace("mpc", "s") + "end\n\nfunction helper\nwhile 1\nend",
        TEXT.replace("function mpc = small", "clear all; clc"),
        TEXT.replace("mpc = small", "[baseMVA, bus, gen, branch] = old()").replace("mpc.", ""),
        TEXT + "return\nmpc.baseMVA = 1;",
    ],
)
def test_ways_of_writing_one_case(tmp_path, text):
    assert solve(read_grid(saved(tmp_path, text))).loss_mw == near(LOSS_MW)


@pytest.mark.parametrize(
    "encoding, name",
    [("utf-8-sig", "Süd"), ("utf-16", "Süd"), ("cp1252", "Süd"), ("gbk", "北京变电站")],
)
def test_any_encoding(tmp_path, encoding, name):
    text = f"% {name}\n{TEXT}mpc.bus_name = {{'a'; '{name}'}};"
    assert read_grid(saved(tmp_path, text, "A B.M", encoding)).buses.name == ("a", name)


def test_a_case_builds_on_another(tmp_path):
    saved(tmp_path, TEXT)
    saved(tmp_path, "function mpc = half\nmpc = small;\nmpc.bus(:, 3) = mpc.bus(:, 3)/2;", "half.m")
    assert read_grid("half.m", tmp_path).loads.s_mva.tolist() == [25 + 20j]
    assert len(read_grid(saved(tmp_path, "mpc = loadcase('case9');", "nine.m")).buses) == 9
    assert "built on itself" in refusal(saved(tmp_path, "mpc = loop;", "loop.m"))
    assert "never run" in refusal(saved(tmp_path, f"mpc = loadcase('../{tmp_path.name}/half');"))


@pytest.mark.parametrize(
    "after, message",
    [
        ("mpc.branch(1, 2) = 77;", "mpc.branch row 1 (bus 77): mpc.bus has no such bus"),
        ("mpc.bus(2, 1) = 1;", "bus 1: mpc.bus has this number twice"),
        ("mpc.bus(2, 1) = 1.5;", "mpc.bus row 2: a bus number must be whole"),
        ("mpc.bus(2, 2) = 5;", "mpc.bus row 2: type must be"),
        ("mpc.bus(2, 3) = NaN;", "mpc.bus row 2: Pd must be a finite number"),
        ("mpc.gen(1, 6) = 110;", "generator 1: its voltage set point must be in pu"),
        ("mpc.branch(1, 9) = 1e9;", "branch 1-2: its ratio must be near 1"),
        ("mpc.gen(1, 8) = 0;", "slack"),
        ("mpc.gen = [1 2 3];", "mpc.gen: found 1 by 3; each row needs bus, Pg"),
        ("mpc.baseMVA = 0;", "mpc.baseMVA: it must be one number above 0"),
        ("mpc.bus3p = [1 1];", "three-phase"),
        ("mpc = 1;", "no MATPOWER case"),
    ],
)
def test_bad_cases_are_refused_by_place(tmp_path, after, message):
    path = saved(tmp_path, TEXT + after)
    assert message in refusal(path) and refusal(path).startswith(path)


def test_all_faults_come_at_once(tmp_path):
    path = saved(tmp_path, TEXT + "mpc.branch(1, 2) = 7; mpc.gen(1, 1) = 8;")
    assert "(bus 7)" in refusal(path) and "(bus 8)" in refusal(path)


@pytest.mark.parametrize(
    "source, message",
    [
        ("matpower:case_118", "did you mean 'case118'"),
        ("matpower:../lib/t/t_case9_pf", "no such case"),
        ("matpwer:case9", "did you mean 'matpower'"),
        ("case9", "matpower:case9"),
        ("missing.m", "no such file"),
        ("net.p", "pickle"),
    ],
)
def test_bad_sources(source, message):
    assert message in refusal(source)


@pytest.mark.parametrize("wrapped", [True, False])
def test_mat_files(tmp_path, wrapped):
    case = pypower.case14() | {"bus_name": np.array([[f"B{k}"] for k in range(14)], object)}
    savemat(tmp_path / "a.mat", {"mine": case} if wrapped else case, do_compression=wrapped)
    grid = read_grid("a.mat", tmp_path)
    assert solve(grid).loss_mw == near(13.393272) and grid.buses.name[13] == "B13"


def test_bad_mat_files(tmp_path, monkeypatch):
    path = tmp_path / "a.mat"
    savemat(path, {"mpc": pypower.case14()})
    path.write_bytes(path.read_bytes()[:900])
    assert "not a whole MAT-file" in refusal(path)
    savemat(path, {"x": 1.0})
    whole = path.read_bytes()
    path.write_bytes(whole[:-16] + b"\x0e" + whole[-15:])  # a number tagged as a matrix
    assert "not a whole MAT-file" in refusal(path)
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(200))
    assert "-v7" in refusal(path)
    savemat(path, {"zeros": np.zeros(200_000)}, do_compression=True)
    monkeypatch.setattr(matpower_files, "LIMIT_MB", 1)
    assert "unpacks to more than" in refusal(path)


def test_the_command_and_what_it_imports(tmp_path):
    done = rvsim("flow", saved(tmp_path, TEXT), "--json")
    assert json.loads(done.stdout)["vm"] == near({"1": 1, "2": 0.972582})
    assert "line 14" in rvsim("flow", saved(tmp_path, TEXT + "system('x')"), status=2).stderr
    code = (
        "import sys; from rvsim.inputs.grids import read_grid; read_grid('matpower:case9');"
        "print({'pandas', 'pandapower', 'matpower'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
