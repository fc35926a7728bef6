import numpy as np
import pytest

from rvsim.errors import InputError
from rvsim.inputs.scenario import load_study, study_from
from rvsim.methods.linear_lp.partition import owners, ties
from rvsim.methods.linear_lp.settings import Settings
from tests.commands import rvsim
from tests.flow.odd_grid import odd_system
from tests.studies import SMALL_TOML, small_study


def test_the_partitioner_cuts_evenly_repeatably_and_around_the_taps():
    system = load_study("pegase1354").system
    owner = owners(system, Settings(subsystems=8))
    cut = ties(system, owner)
    assert np.bincount(owner) == pytest.approx([1354 / 8] * 8, rel=0.3)
    assert len(cut) < 100
    assert not {winding.branch for tap in system.taps for winding in tap.windings} & set(cut)
    assert np.array_equal(owner, owners(system, Settings(subsystems=8)))


@pytest.mark.parametrize("count", range(2, 17))
def test_a_small_grid_gets_every_subsystem_that_it_has_buses_for(count):
    assert len(set(owners(small_study().system, Settings(subsystems=count)))) == min(count, 14)


def test_only_a_large_grid_is_split_unasked():
    assert owners(load_study("pegase1354").system, Settings()).max() == 0
    assert owners(load_study("pegase2869").system, Settings()).max() == 2


def test_areas_are_the_files_own():
    study = study_from({"grid": {"source": "matpower:case_RTS_GMLC"}, "load": {"factors": [1]}})
    owner = owners(study.system, Settings(subsystems="areas"))
    assert np.array_equal(owner, study.system.grid.buses.number // 100 - 1)


def test_a_bus_that_the_user_cannot_name_joins_a_neighbour():
    system = odd_system(0)
    buses = system.grid.buses
    named = buses.number[buses.in_service & ~buses.auxiliary].tolist()
    settings = Settings(subsystems=[named[:2], named[2:]])
    assert settings.faults(system) == []
    assert owners(system, settings)[:11].tolist() == [0, 0, *[1] * 9]


@pytest.mark.parametrize(
    ("subsystems", "cause"),
    [
        ([[1, 2, 3], [*range(5, 15)]], "no subsystem has bus 4;"),
        ([[1, 2, 3, 4], [*range(4, 15)]], "more than one subsystem has bus 4;"),
        ([[*range(1, 17)]], "the grid has no buses 15, 16"),
        ([[*range(1, 15)], []], "subsystem 2 has no bus"),
        ([], "no subsystem has buses 1, 2, 3, 4, 5, 6, 7, 8 and 6 more"),
        (0, "from 1 to 14, not 0"),
        (15, "from 1 to 14, not 15"),
        ("area", "areas"),
    ],
)
def test_a_bad_partition_is_refused(subsystems, cause):
    with pytest.raises(InputError, match=cause):
        small_study(method={"linear-lp": {"subsystems": subsystems}})


def test_the_command_names_the_bus_that_is_left_out(tmp_path):
    table = f"[method.linear-lp]\nsubsystems = [[1, 2], {[*range(4, 15)]}]\n"
    (tmp_path / "s.toml").write_text(SMALL_TOML + table)
    done = rvsim("plan", "s.toml", "--method", "linear-lp", cwd=tmp_path, status=2)
    assert "subsystems" in done.stderr and "bus 3;" in done.stderr
