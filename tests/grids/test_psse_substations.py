"""Node-breaker data. Expected values are PYPOWER's, on the bus-branch grid drawn by hand."""

import pytest

from rvsim.flow.result import violations
from rvsim.grid.network import Network
from rvsim.grid.system import System
from tests.grids.cases import branch, bus, gen, near, noted, pypower_vm_pu, refusal, saved, solve
from tests.grids.raw_files import read_two_buses, two_buses

# Bus 2 has the busbars 1 and 2. Each has a line and a load, and the first has a shunt.
SWITCHES = {
    "coupler": (1, 2),
    "line 1": (1, 3),
    "line 2": (2, 4),
    "load 1": (1, 5),
    "load 2": (2, 6),
    "shunt": (1, 7),
}
TERMINALS = "2,3,'B',1,'1 '\n2,4,'B',1,'2 '\n2,5,'L','1 '\n2,6,'L','2 '\n2,7,'F','1 '\n"


def sections(*opened, coupler_mva=0, terminals=TERMINALS, dead_node=0):
    nodes = "".join(f"{k},'N{k}',2,{int(k != dead_node)}\n" for k in range(1, 8))
    switches = "".join(
        f"{i},{j},'1 ','{name}',2,{int(name not in opened)},1,0,{coupler_mva * (j == 2)}\n"
        for name, (i, j) in SWITCHES.items()
    )
    return {
        "load": "2,'1 ',1,1,1,40,20\n2,'2 ',1,1,1,25,5",
        "fixed_shunt": "2,'1 ',1,0,10",
        "branch": "1,2,'1 ',0.02,0.15\n2,1,'2 ',0.03,0.2",
        "substation": f"1,'S',0,0,0.1\n / NODES\n{nodes}0\n{switches}0\n{terminals}0",
    }


def by_hand_pu(p_mw, q_mvar, shunt_mvar, *lines):
    far = bus(2, 1, p_mw, q_mvar)
    far[5] = shunt_mvar
    branches = [branch(1, 2, *{1: (0.02, 0.15), 2: (0.03, 0.2)}[line]) for line in lines]
    return pypower_vm_pu([bus(1, 3), far], [gen(1)], branches)[1]


@pytest.mark.parametrize("version", [34, 35])
@pytest.mark.parametrize(
    "opened, left",
    [
        ((), (65, 25, 10, 1, 2)),
        (("line 2",), (65, 25, 10, 1)),
        (("line 1",), (65, 25, 10, 2)),
        (("load 2",), (40, 20, 10, 1, 2)),
        (("shunt", "load 1"), (25, 5, 0, 1, 2)),
    ],
)
def test_an_open_breaker_disconnects_its_bay(tmp_path, version, opened, left):
    grid = read_two_buses(tmp_path, version, **sections(*opened))
    assert solve(grid).vm_pu[1] == near(by_hand_pu(*left))
    assert (list(grid.bus_index), grid.branch_labels) == ([1, 2], ("1-2", "2-1"))
    assert noted(grid, "substation's switches") == bool(opened)


def test_an_open_coupler_splits_the_bus(tmp_path):
    grid = read_two_buses(tmp_path, 35, **sections("coupler"))
    assert solve(grid).vm_pu[1:] == near([by_hand_pu(40, 20, 10, 1), by_hand_pu(25, 5, 0, 2)])
    assert noted(grid, "bus 2 (new bus 3)")
    assert grid.load_sites == ("2", "2")


def test_a_node_out_of_service_takes_its_line_out(tmp_path):
    grid = read_two_buses(tmp_path, 35, **sections(dead_node=4))
    assert solve(grid).vm_pu[1] == near(by_hand_pu(65, 25, 10, 1))


def test_a_switchs_rating_is_kept(tmp_path):
    grid = read_two_buses(tmp_path, 35, **sections("line 2", coupler_mva=20))
    (found,) = violations(Network(System(grid)), solve(grid))
    assert (found.where, found.amount) == ("2-2", near(abs(25 + 5j) / 20 - 1, 1e-4))


def test_a_machine_holds_its_own_section(tmp_path):
    case = sections("coupler", terminals=f"{TERMINALS}2,2,'M','G'\n")
    machines = "1,'1',0,0,999,-999,1.0\n2,'G',10,0,99,-99,1.02,2"
    grid = read_two_buses(tmp_path, 35, bus="1,'A',110,3\n2,'B',110,2", generator=machines, **case)
    assert solve(grid).vm_pu[1:] == near([by_hand_pu(40, 20, 10, 1), 1.02])


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("2,6,'L','2 '", "2,6,'L','9 '", "no equipment for this terminal"),
        ("2,6,'L'", "2,9,'L'", "bus 2 has no node 9"),
        ("1,7,'1 ','shunt'", "1,8,'1 ','shunt'", "no node of its substation"),
        ("0\n0\nQ\n", "", "stops in its substation data"),
    ],
)
def test_broken_substation_data_is_refused(tmp_path, old, new, cause):
    text = two_buses(35, **sections("coupler")).replace(old, new)
    assert cause in refusal(saved(tmp_path, text, "a.raw"))
