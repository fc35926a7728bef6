import pandapower as pp
import pytest

from rvsim.inputs.grids import from_pandapower
from rvsim.inputs.scenario import study_from
from tests.studies import run


def substation(positions, side="hv"):
    net = pp.create_empty_network()
    high, low = pp.create_bus(net, 110), pp.create_bus(net, 20)
    pp.create_ext_grid(net, high)
    for position in positions:
        pp.create_transformer_from_parameters(
            *(net, high, low, 40, 110, 20, 0.4, 12, 0, 0),
            tap_side=side,
            tap_neutral=0,
            tap_min=-9,
            tap_max=9,
            tap_step_percent=1.5,
            tap_pos=position,
            tap_changer_type="Ratio",
        )
    pp.create_load(net, low, 20 * len(positions), 8 * len(positions))
    return from_pandapower(net)


def relayed(folder, grid, target_pu, dead_band_pu):
    tables = {
        "load": {"factors": [1.0] * 6},
        "budget": {"per_day": 20},
        "method": {"local": {"target_pu": target_pu, "dead_band_pu": dead_band_pu}},
    }
    study = study_from(tables, grid=grid)
    _, hours = run(folder, study, method="local")
    return [study.system.positions(hour.conditions.setting).tolist() for hour in hours], hours


@pytest.mark.parametrize(("side", "position"), [("hv", -2), ("lv", 2)])
def test_a_relay_knows_which_way_its_tap_acts(tmp_path, side, position):
    positions, _ = relayed(tmp_path, substation([0], side), 1.0, 0.02)
    assert positions == [[position]] * 6


def test_a_band_that_no_position_fits_causes_no_hunting(tmp_path):
    positions, hours = relayed(tmp_path, substation([0]), 1.01, 0.01)
    assert positions == [[-2]] * 6
    assert hours[-1].vm_max_pu == pytest.approx(1.003340, abs=1e-6)


def test_parallel_transformers_do_not_overshoot_together(tmp_path):
    positions, hours = relayed(tmp_path, substation([0, 0]), 1.0, 0.02)
    assert positions == [[-2, -2]] * 6
    assert hours[-1].loss_mw == pytest.approx(0.092183, abs=1e-6)
