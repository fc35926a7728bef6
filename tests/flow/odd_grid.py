"""Small seeded grids with every awkward part that a `Grid` can have, and MATPOWER cases by hand."""

import numpy as np

from rvsim.grid.devices import Bank, Steps, TapChanger, Winding
from rvsim.grid.injections import scaled
from rvsim.grid.model import Branches, Buses, Generators, Grid, Loads
from rvsim.grid.system import System
from rvsim.inputs.grids import read_grid

# from, to, and what is odd. Bus 9 is a star point, 10 is cut off and 11 is out of service.
ENDS = np.array(
    [
        (0, 1),  # 0 line
        (1, 2),  # 1 line with conductance
        (2, 0),  # 2 another impedance each way
        (1, 3),  # 3 tap at the from end, capacitive charging
        (4, 2),  # 4 written from its low side, tap at the to end, phase shift, uneven core
        (3, 4),  # 5 negative resistance
        (4, 5),  # 6 series capacitor
        (5, 3),  # 7 uneven charging
        (2, 9),  # 8 tap at the star point
        (9, 6),  # 9 negative reactance
        (9, 7),  # 10 shift of 150 degrees
        (5, 8),  # 11 two impedances, a tap and a shift; bus 8 has no base voltage
        (1, 3),  # 12 ganged with 3
        (8, 10),  # 13 open, with no impedance
        (1, 11),  # 14 to the bus that is out of service
        (6, 4),  # 15 a line between two voltage levels
    ]
)


def odd_system(seed):
    rng = np.random.default_rng(seed)
    grid = Grid(
        "odd", 50.0, _buses(), _branches(rng), _generators(rng), _loads(rng), aliases={77: 3}
    )
    taps = (
        TapChanger("tap:a", Steps(0, 8, 4, 0.96, 0.01), (Winding(3), Winding(12, scale=1.01))),
        TapChanger("tap:b", Steps(-3, 3, 1, 1.0, -0.01), (Winding(4, "to", 0.99),)),
        TapChanger("tap:c", Steps(8, 12, 10, 0.9, 0.01), (Winding(8, "to", 1.0, -1),)),
        TapChanger("tap:d", Steps(0, 3, 0, 1.013, 0.007), (Winding(11),)),
    )
    banks = (
        Bank("shunt:a", Steps(0, 4, 1, -2.0, 2.0), 5),
        Bank("shunt:b", Steps(0, 3, 2, 0.0, -0.5), 3, included_mvar=-1.0, mw_per_mvar=-0.02),
    )
    return System(grid, taps, banks, p_units=np.array([2]), q_units=np.array([5]))


def odd_hour(system, seed):
    """Injections and a setting."""
    rng = np.random.default_rng([seed, 1])
    setting = system.placed(system.initial, rng.integers(system.first, system.last + 1))
    setting[system.part["vm"]] += rng.uniform(-0.01, 0.01, len(system.vm_buses))
    setting[system.part["q"]] = rng.uniform(-1, 1)
    return scaled(system.grid, *rng.uniform(0.6, 1.2, 3)), setting


def _buses():
    index = np.arange(12)
    return Buses(
        number=np.array([0, 10, 20, 31, 41, 51, 60, 70, 80, 900, 5, 6]),
        name=("Nord", "it's\n]; x = 1; %", "Süd", *[""] * 9),
        in_service=index != 11,
        auxiliary=index == 9,
        area=np.ones(12, np.int64),
        base_kv=np.array([110, 110, 110, 20, 20, 20, 30, 10, 0, 110, 20, 110.0]),
        vm_min_pu=np.full(12, 0.9),
        vm_max_pu=np.full(12, 1.1),
        shunt_mva=np.where(index == 3, 0.1 + 0.5j, 0),
        vm_start_pu=np.ones(12),
        va_start_deg=np.where(index == 6, -1.0, 0.0),
    )


def _branches(rng):
    count = len(ENDS)
    z_pu = rng.uniform(0.005, 0.02, count) + 1j * rng.uniform(0.05, 0.1, count)
    z_pu[[5, 6, 9, 13]] = -0.002 + 0.06j, 0.001 - 0.01j, 0.001 - 0.004j, 0
    z_back_pu, y_from_pu = z_pu.copy(), np.zeros(count, complex)
    z_back_pu[[2, 11]] *= 1.2 - 0.05j
    y_from_pu[[0, 1, 3, 4, 7, 8, 11, 14]] = (
        *(0.02j, 0.001 + 0.01j, 0.0005 + 0.01j, 0.001 - 0.003j),
        *(0.02j, 0.001 - 0.002j, 0.01j, 0.1j),
    )
    y_to_pu = y_from_pu.copy()
    y_to_pu[[4, 7]] *= 0.5
    outer_pu = np.zeros((2, count), complex)
    outer_pu[[0, 1, 1], [3, 4, 8]] = 0.002 - 0.01j, 0.001 - 0.004j, 0.003 - 0.005j
    shift_deg = np.zeros(count)
    shift_deg[[4, 10, 11]] = 2.0, 150.0, -5.0
    return Branches(
        name=("Kabel 1", *[""] * (count - 1)),
        from_bus=ENDS[:, 0],
        to_bus=ENDS[:, 1],
        in_service=np.arange(count) != 13,
        transformer=np.isin(range(count), (3, 4, 8, 9, 10, 12)),
        z_pu=z_pu,
        z_back_pu=z_back_pu,
        y_from_pu=y_from_pu,
        y_to_pu=y_to_pu,
        ratio=np.where(np.arange(count) == 4, 1.02, 1.0),
        ratio_to=np.where(np.arange(count) == 10, 0.98, 1.0),
        shift_deg=shift_deg,
        rating_mva=np.where(np.arange(count) % 2, 80.0, np.inf),
        rated_by_current=np.zeros(count, bool),
        rating_to_mva=np.resize([np.nan, 70.0, 60.0, np.inf, 90.0], count),
        y_outer_pu=outer_pu,
    )


def _generators(rng):
    """Two slack buses, one with two slacks; two units and a static one on bus 5; one cut off."""
    bus = np.array([0, 0, 5, 5, 5, 3, 6, 10, 1])
    count = len(bus)
    return Generators(
        name=("",) * count,
        bus=bus,
        in_service=np.arange(count) != 8,
        slack=np.isin(range(count), (0, 1, 6)),
        regulates=~np.isin(range(count), (4, 5)),
        p_mw=rng.uniform(1, 5, count),
        q_mvar=rng.uniform(-1, 1, count),
        vm_pu=np.where(bus == 5, rng.uniform(0.97, 1.03), 1.01),
        p_min_mw=np.zeros(count),
        p_max_mw=np.full(count, 100.0),
        q_min_mvar=np.where(bus == 0, -np.inf, -rng.uniform(2, 8, count)),
        q_max_mvar=np.where(bus == 0, np.inf, rng.uniform(2, 8, count)),
        rating_mva=np.full(count, 50.0),
        xs_pu=np.ones(count),
    )


def _loads(rng):
    bus = np.array([0, 1, 3, 4, 4, 5, 7, 8, 10, 11])
    count = len(bus)
    return Loads(
        name=("", "Werk", *[""] * (count - 2)),
        bus=bus,
        in_service=np.ones(count, bool),
        s_mva=rng.uniform(2, 8, count) + 1j * rng.uniform(0, 3, count),
        current_share=rng.uniform(0, 0.5, count) + 0.2j,
        impedance_share=0.3 + 1j * rng.uniform(0, 0.5, count),
    )


def small_case(folder, buses, gens, branches):
    """Rows: buses (type, MW, Mvar), units (bus, MW, Qmin, Qmax, pu), lines (from, to, r, x, on)."""
    tables = {
        "bus": [f"{k} {t} {p} {q} 0 0 1 1 0 0 1 1.1 0.9" for k, (t, p, q) in enumerate(buses, 1)],
        "gen": [f"{b} {p} 0 {high} {low} {vm} 100 1 999 0" for b, p, low, high, vm in gens],
        "branch": [f"{f} {t} {r} {x} 0 0 0 0 0 0 {on}" for f, t, r, x, on in branches],
    }
    body = "".join(f"mpc.{name} = [{'; '.join(rows)}];\n" for name, rows in tables.items())
    (folder / "small.m").write_text(f"function mpc = small\nmpc.baseMVA = 100;\n{body}")
    return read_grid("small.m", folder)
