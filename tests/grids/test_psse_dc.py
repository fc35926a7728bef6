"""DC links in RAW files. Expected values come from the converters' waveforms and Ohm's law."""

import numpy as np
import pytest

from tests.grids.cases import near, refusal, saved, solve
from tests.grids.raw_files import read_two_buses, two_buses

CONVERTERS = "1,2,15,15,0,5,110,0.9\n2,2,18,18,0,5,110,0.9"


def bridge_tan_phi(dc_kv, current_ka, x_ohm, angle_deg):
    """Q over P of one bridge, by Fourier analysis of its phase current."""
    angle = np.deg2rad(angle_deg)
    ac_kv = (dc_kv + 3 / np.pi * x_ohm * current_ka) / (3 * np.sqrt(2) / np.pi * np.cos(angle))
    wt = np.linspace(0, np.pi, 200_001)  # of the commutating voltage, whose zero starts the delay
    rising = ac_kv / (np.sqrt(2) * x_ohm) * (np.cos(angle) - np.cos(wt))
    edge = np.diff(np.clip(rising, 0, current_ka))
    fundamental = edge @ np.exp(1j * (wt[1:] + wt[:-1]) / 2)
    return fundamental.imag / fundamental.real


@pytest.mark.parametrize(
    "schedule", ["1,10,40.4,200", "1,10,-40,200", "2,10,200,200", "1,10,40.4,202,0,10"]
)
def test_a_two_terminal_link_is_a_transfer_with_loss_and_reactive_demand(tmp_path, schedule):
    """Each schedule means 0.2 kA, with 202 kV at the rectifier and 200 kV at the inverter."""
    flow = solve(read_two_buses(tmp_path, two_terminal=f"'D',{schedule}\n{CONVERTERS}"))
    assert flow.gen_p_mw[1:] == near([-40.4, 40])
    drawn_mvar = [40.4 * bridge_tan_phi(101, 0.2, 5, 15), 40 * bridge_tan_phi(100, 0.2, 5, 18)]
    assert -flow.gen_q_mvar[1:] == near(drawn_mvar, 1e-4)


def test_a_vsc_link_holds_a_voltage_and_covers_its_losses(tmp_path):
    """0.3 kA flow: the line loses 0.9 MW, one converter 0.4 MW and the other its least, 0.5 MW."""
    link = "'V',1,10\n1,1,2,100,1.0,100,0,500\n2,2,1,28.7,1.01,100,1,0,100"
    grid = read_two_buses(tmp_path, vsc=link)
    flow = solve(grid, q_limits=True)
    assert flow.gen_p_mw[1:] == near([-30.5, 28.7]) and flow.vm_pu[1] == near(1.01)
    assert grid.generators.q_max_mvar[2] == near(np.sqrt(100**2 - 28.7**2))


@pytest.mark.parametrize(
    "sections, message",
    [
        ({"two_terminal": f"'D',1,10,40\n{CONVERTERS}"}, "cannot carry its schedule"),
        ({"two_terminal": f"'D',1,10,40,200\n{CONVERTERS},1,1,1,1,0,0,0,'1',2"}, "capacitor-comm"),
        ({"vsc": "'V',1,1\n1,2,1,50\n2,2,1,50"}, "one converter must have TYPE 1"),
        ({"vsc": "'V',1,1000\n1,1,1,10\n2,2,1,50"}, "cannot carry its schedule"),
    ],
)
def test_bad_links(tmp_path, sections, message):
    assert message in refusal(saved(tmp_path, two_buses(**sections), "a.raw"))
