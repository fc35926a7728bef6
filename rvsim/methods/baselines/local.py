"""The `local` baseline: a dead-band voltage relay on each device."""

from dataclasses import dataclass

import numpy as np
from pydantic import Field

from rvsim.arrays import Floats, Ints
from rvsim.flow.power_flow import PowerFlow
from rvsim.flow.result import Flow
from rvsim.grid.devices import Device, TapChanger
from rvsim.grid.injections import at_factor
from rvsim.grid.model import Grid
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.scheduling.allowance import Budget
from rvsim.scheduling.settings import MethodSettings

# A band must be wider than a step, or no position fits it and the relay hunts.
_BAND_STEPS = 1.5
_MOST_STEPS = 4  # in one operation
_MOVES_ALONG = 0.3  # a bus that moves this much, for each unit at the relay, is the relay's too
# A device that moves its bus less than this only fights a generator or a parallel path.
_LEAST_TAP_EFFECT, _LEAST_BANK_EFFECT_PU = 0.2, 1e-5  # of the tap's own step; absolute


class Settings(MethodSettings):
    target_pu: float | None = Field(default=None, gt=0.5, lt=1.5)  # None: see `Relays`
    dead_band_pu: float = Field(default=0.03, gt=0, le=0.5)  # the whole width


@dataclass(frozen=True)
class _Effect:
    """By device: a bus, and the voltage that one step up adds there."""

    bus: Ints
    step_pu: Floats


class Relays:
    """Each relay sees its own device's voltages and budget, and is set up as an engineer would.

    From a power flow of the grid as given, it knows what a step does. A tap changer watches the
    end that it moves most, and is blocked from pushing the other end past a limit. The band is set
    a little above the middle of the limits, drawn in by the drop to the buses beyond, since loss
    falls with voltage. A relay that is out of band goes for the middle in one operation, so as not
    to spend its budget on single steps.
    """

    def __init__(self, system: System, settings: Settings) -> None:
        self._system = system
        self._near, self._far, (low_pu, high_pu) = _commission(system)
        width_pu = np.minimum(settings.dead_band_pu, 0.8 * (high_pu - low_pu))
        self._half_pu = np.maximum(width_pu, _BAND_STEPS * np.abs(self._near.step_pu)) / 2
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
        system, vm_pu, step_pu = self._system, flow.vm_pu[self._near.bus], self._near.step_pu
        error_pu = np.nan_to_num(self._target_pu - vm_pu)
        # The day's last move is kept for a voltage that is outside its limits.
        urgent = (vm_pu < self._limits_pu[0]) | (vm_pu > self._limits_pu[1])
        spare = remaining - (~urgent & (budget.per_day > 1))
        acting = (step_pu != 0) & (np.abs(error_pu) > self._half_pu) & (spare > 0)
        wanted = acting * error_pu / np.where(acting, step_pu, 1)
        direction = np.sign(wanted)
        steps = np.minimum(
            np.abs(wanted) + 0.4, self._room_steps(flow, direction)
        )  # in doubt, fewer
        steps = np.minimum(steps, spare if budget.count == "steps" else np.inf).clip(0, _MOST_STEPS)
        positions = system.positions(setting)
        moved = np.clip(positions + direction * np.floor(steps), system.first, system.last)
        out_pu = np.abs(error_pu) * (moved != positions)
        first = np.flatnonzero((out_pu > 0) & (out_pu >= 0.9 * out_pu.max(initial=0)))
        return first, system.values(moved)[first]

    def _room_steps(self, flow: Flow, direction: Floats) -> Floats:
        """How many steps the far end can take before it reaches a limit."""
        buses, bus = self._system.grid.buses, self._far.bus
        push_pu, vm_pu = direction * self._far.step_pu, flow.vm_pu[bus]
        room_pu = np.where(push_pu > 0, buses.vm_max_pu[bus], buses.vm_min_pu[bus]) - vm_pu
        pushed = (np.abs(push_pu) > _LEAST_BANK_EFFECT_PU) & ~np.isnan(room_pu)
        return np.where(pushed, room_pu / np.where(pushed, push_pu, 1), np.inf)


def _terminals(grid: Grid, device: Device) -> Ints:
    if not isinstance(device, TapChanger):
        return np.array([device.bus])
    branches, branch = grid.branches, device.windings[0].branch
    ends = np.array([branches.from_bus[branch], branches.to_bus[branch]])
    star = ends[grid.buses.auxiliary[ends]]  # beyond a star point lie the other windings
    legs = np.isin(branches.from_bus, star) | np.isin(branches.to_bus, star)
    return np.unique([*ends, *branches.from_bus[legs], *branches.to_bus[legs]])


def _commission(system: System) -> tuple[_Effect, _Effect, Floats]:
    """What each device does at the terminal that it moves most and at the next, and its limits."""
    grid, engine = system.grid, PowerFlow(Network(system))
    for factor, limits in ((1.0, True), (1.0, False), (0.5, False), (0.0, False)):
        base = engine.solve(injections := at_factor(grid, factor), system.initial, None, limits)
        if base.converged:
            break
    positions = system.positions(system.initial)
    bus, step_pu = np.zeros((2, len(positions)), np.int64), np.zeros((2, len(positions)))
    limits_pu = np.zeros((2, len(positions)))
    for k, device in enumerate(system.devices):
        ends = _terminals(grid, device)
        setting = system.placed(system.initial, positions + (np.arange(len(positions)) == k))
        change_pu = engine.solve(injections, setting, base.start, limits).vm_pu - base.vm_pu
        change_pu = np.nan_to_num(change_pu) * ~grid.buses.auxiliary
        most = ends[np.argsort(-np.abs(change_pu[ends]))[:2]]
        bus[: len(most), k], step_pu[: len(most), k] = most, change_pu[most]
        limits_pu[:, k] = _limits_seen_pu(grid, base.vm_pu, change_pu, most[0])
    # Devices that watch the same bus act at once, so each counts on all of their effect.
    together_pu = np.bincount(bus[0], np.abs(step_pu[0]))[bus[0]]
    is_tap = np.arange(len(positions)) < len(system.taps)
    least_pu = np.where(is_tap, _LEAST_TAP_EFFECT * np.abs(system.step), _LEAST_BANK_EFFECT_PU)
    near_pu = np.sign(step_pu[0]) * together_pu * (together_pu > least_pu)
    return _Effect(bus[0], near_pu), _Effect(bus[1], step_pu[1]), limits_pu


def _limits_seen_pu(grid: Grid, vm_pu: Floats, change_pu: Floats, bus: int) -> Floats:
    """The voltages at `bus` between which the buses that move with it are within their limits."""
    along = change_pu * change_pu[bus] >= _MOVES_ALONG * change_pu[bus] ** 2 + 1e-18
    along[bus] = True
    drop_pu = np.nan_to_num(vm_pu[bus] - vm_pu[along])
    low_pu = (grid.buses.vm_min_pu[along] + drop_pu).max()
    return np.sort([low_pu, (grid.buses.vm_max_pu[along] + drop_pu).min()])
