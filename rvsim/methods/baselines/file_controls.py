"""A power flow in which the tap and shunt regulators of the grid's file act."""

from dataclasses import dataclass, replace

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.flow.engines import EngineName, make_engine
from rvsim.flow.result import Flow
from rvsim.grid.injections import at_factor
from rvsim.grid.model import Grid
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.methods.baselines.local import Relays, Settings

_MOST_ROUNDS = 1000


@dataclass(frozen=True, eq=False)
class RegulatedFlow:
    """A power flow after the file's regulators have acted, with their positions."""

    network: Network  # its system's devices are those with a regulator
    flow: Flow
    positions: Ints
    out_of_band: Bools  # by device


def regulated_flow(grid: Grid, q_limits: bool, engine: EngineName) -> RegulatedFlow:
    """Move every device that is out of band by one step, solve again, and repeat until none is.

    If the regulators hunt, the state that came closest to their bands is returned.
    """
    taps = tuple(tap for tap in grid.tap_changers if tap.regulator)
    banks = tuple(bank for bank in grid.banks if bank.regulator)
    system = replace(System.of_file(grid), taps=taps, banks=banks)
    solver, relays = make_engine(engine, Network(system)), Relays(system, Settings())
    injections, positions, start = at_factor(grid), system.positions(system.initial), None
    seen: set[bytes] = set()
    best: tuple[float, RegulatedFlow] | None = None
    while positions.tobytes() not in seen and len(seen) < _MOST_ROUNDS:
        setting = system.placed(system.initial, positions)
        flow = solver.solve(injections, setting, start, q_limits)
        miss_pu = _miss_pu(system, relays, flow)
        state = RegulatedFlow(solver.network, flow, positions, miss_pu > 0)
        if not flow.converged or not (steps := relays.demand(flow, setting)).any():
            return state
        seen.add(positions.tobytes())
        if best is None or miss_pu.sum() < best[0]:
            best = (float(miss_pu.sum()), state)
        positions, start = positions + steps, flow.start
    assert best is not None
    return best[1]


def _miss_pu(system: System, relays: Relays, flow: Flow) -> Floats:
    """How far each device's regulator is outside its band."""
    miss_pu = np.zeros(len(system.devices))
    for relay, vm_pu in zip(relays.relays, relays.signals(flow)[0], strict=True):
        for k in relay.group.devices:
            if band := system.devices[k].regulator:
                miss_pu[k] = np.nanmax([band.low_pu - vm_pu, vm_pu - band.high_pu, 0])
    return miss_pu
