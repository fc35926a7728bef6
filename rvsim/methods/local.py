"""The `local` baseline: a dead-band voltage relay on each device."""

import numpy as np
from pydantic import Field

from rvsim.arrays import Floats, Ints
from rvsim.flow.newton import PowerFlow
from rvsim.flow.result import Flow
from rvsim.grid.devices import TapChanger
from rvsim.grid.injections import at_factor
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.methods.allowance import Budget
from rvsim.methods.settings import MethodSettings

# A band must be wider than a step, or no position fits it and the relay hunts.
_BAND_STEPS = 1.5
_NO_EFFECT_PU = 1e-5
_MOST_STEPS = 4  # in one operation


class Settings(MethodSettings):
    target_pu: float | None = Field(default=None, gt=0.5, lt=1.5)  # None: see `Relays`
    dead_band_pu: float = Field(default=0.03, gt=0, le=0.5)  # the whole width


class Relays:
    """Each relay sees one bus voltage and its own budget, and is set up as an engineer would.

    From a power flow of the grid as given, it knows what a step does to its bus. A tap changer
    watches the end that it moves most. The band is set a little above the middle of the bus's
    limits, since loss falls with voltage. A relay that is out of band goes for the middle in one
    operation, so as not to spend its budget on single steps.
    """

    def __init__(self, system: System, settings: Settings) -> None:
        self._system = system
        self._bus, self._step_pu = _commission(system)
        buses = system.grid.buses
        low_pu, high_pu = buses.vm_min_pu[self._bus], buses.vm_max_pu[self._bus]
        width_pu = np.minimum(settings.dead_band_pu, 0.8 * (high_pu - low_pu))
        self._half_pu = np.maximum(width_pu, _BAND_STEPS * np.abs(self._step_pu)) / 2
        middle_pu = (low_pu + high_pu) / 2
        raised_pu = np.minimum(middle_pu + (high_pu - low_pu) / 8, high_pu - self._half_pu)
        self._target_pu = settings.target_pu or np.maximum(raised_pu, middle_pu)
        self._limits_pu = (low_pu, high_pu)

    def react(
        self, flow: Flow, setting: Floats, remaining: Ints, budget: Budget
    ) -> tuple[Ints, Floats]:
        """The devices that move now and their new values. `remaining` is 0 for any that may not.

        Relays are graded in time: the one that is furthest out goes first, with others that are
        nearly as far out, and the rest look again afterwards.
        """
        system, vm_pu = self._system, flow.vm_pu[self._bus]
        error_pu = np.nan_to_num(self._target_pu - vm_pu)
        effective = np.abs(self._step_pu) > _NO_EFFECT_PU
        # The day's last move is kept for a voltage that is outside its limits.
        urgent = (vm_pu < self._limits_pu[0]) | (vm_pu > self._limits_pu[1])
        spare = remaining - (~urgent & (budget.per_day > 1))
        acting = effective & (np.abs(error_pu) > self._half_pu) & (spare > 0)
        wanted = acting * error_pu / np.where(effective, self._step_pu, 1)
        wanted = np.trunc(wanted + 0.4 * np.sign(wanted))  # in doubt, a step less
        reach = np.minimum(spare, _MOST_STEPS) if budget.count == "steps" else _MOST_STEPS
        positions = system.positions(setting)
        moved = np.clip(
            positions + np.clip(wanted, -reach, reach) * acting, system.first, system.last
        )
        out_pu = np.abs(error_pu) * (moved != positions)
        first = np.flatnonzero((out_pu > 0) & (out_pu >= 0.9 * out_pu.max(initial=0)))
        return first, system.values(moved)[first]


def _commission(system: System) -> tuple[Ints, Floats]:
    """Each device's bus, and the voltage that one step up adds there with its gang of neighbours.

    Devices that watch the same bus act at once, so each counts on all of their effect.
    """
    grid, engine = system.grid, PowerFlow(Network(system))
    for factor in (1.0, 0.5, 0.0):
        base = engine.solve(injections := at_factor(grid, factor), system.initial, q_limits=False)
        if base.converged:
            break
    positions = system.positions(system.initial)
    bus, step_pu = np.zeros(len(positions), np.int64), np.zeros(len(positions))
    for k, device in enumerate(system.devices):
        if isinstance(device, TapChanger):
            branch = device.windings[0].branch
            ends = np.array([grid.branches.from_bus[branch], grid.branches.to_bus[branch]])
            if grid.buses.auxiliary[ends].any():  # a star point: look at the windings beyond it
                star = ends[grid.buses.auxiliary[ends]]
                legs = np.isin(grid.branches.from_bus, star) | np.isin(grid.branches.to_bus, star)
                ends = np.union1d(grid.branches.from_bus[legs], grid.branches.to_bus[legs])
        else:
            ends = np.array([device.bus])
        setting = system.placed(system.initial, positions + (np.arange(len(positions)) == k))
        change_pu = engine.solve(injections, setting, base.start, q_limits=False).vm_pu - base.vm_pu
        change_pu = np.nan_to_num(change_pu[ends]) * ~grid.buses.auxiliary[ends]
        watched = np.argmax(np.abs(change_pu))
        bus[k], step_pu[k] = ends[watched], change_pu[watched]
    return bus, np.sign(step_pu) * np.bincount(bus, np.abs(step_pu))[bus]
