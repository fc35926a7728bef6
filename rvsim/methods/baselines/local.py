"""The `local` baseline: each tap changer and bank follows its own relay.

With a given band, a relay stops at the first position inside it, or at the nearest if none fits.
With a band of its own it goes for the middle, to save moves. A bank never switches on Mvar into
the margin in which its voltage override acts.
"""

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.flow.result import Flow
from rvsim.grid.system import System
from rvsim.methods.baselines.base_case import delivered_mva
from rvsim.methods.baselines.commissioning import Relay, commission, compensated_pu
from rvsim.methods.baselines.settings import Settings
from rvsim.scenario.study import Budget

__all__ = ["Relays", "Settings"]

# If no position is within the band, a move must gain this share of its size, or the relay hunts.
_HYSTERESIS = 0.2
_DISTURBED_STEPS = 0.25  # a relay waits and looks again if others move its signal by more


class Relays:
    """The relays of a system's devices. Each sees only its own substation and its own budget.

    They keep no state: the loop runs their timers, by `demand` and `delay_minutes`.
    """

    def __init__(self, system: System, settings: Settings) -> None:
        self._system, self._setup = system, commission(system, settings)
        self.relays = relays = self._setup.relays
        self._bus = np.array([relay.bus for relay in relays], np.int64)
        self._line_pu = np.array([relay.line_pu for relay in relays], complex)
        self._band_pu = np.array([relay.band_pu for relay in relays]).reshape(-1, 2).T
        self._mvar_target = np.array([relay.mvar_target for relay in relays])
        self._mvar_band = np.array([relay.mvar_band for relay in relays])
        self._parallel = [k for k, relay in enumerate(relays) if len(relay.group.devices) > 1]
        self._checked: tuple[bytes, Bools] | None = None
        tap_seconds, bank_seconds = settings.delay_seconds, settings.bank_delay_seconds
        self.delay_minutes: Floats = np.full(len(system.devices), tap_seconds / 60)
        if bank_seconds is not None:
            self.delay_minutes[len(system.taps) :] = bank_seconds / 60

    def demand(self, flow: Flow, setting: Floats) -> Ints:
        """By device: +1 or -1 if its relay calls for a higher or lower position, else 0."""
        offsets = self._system.positions(setting) - self._system.first
        (vm_pu, mvar), demand = self.signals(flow), np.zeros(len(offsets), np.int64)
        for k in self._calling(vm_pu, mvar, offsets):
            group = self.relays[k].group
            wanted = _choose_offsets(self.relays[k], flow, vm_pu[k], mvar[k], offsets, self._system)
            demand[group.devices] = np.sign(wanted - offsets[group.devices])
        return demand

    def react(
        self, flow: Flow, setting: Floats, remaining: Ints, budget: Budget
    ) -> tuple[Ints, Floats]:
        """The devices that move now and their new values. `remaining` is 0 for any that may not.

        Relays are graded in time. One whose signal an earlier one changes waits, and looks again
        at the next call.
        """
        system = self._system
        offsets = system.positions(setting) - system.first
        (vm_pu, mvar), moved = self.signals(flow), offsets.copy()
        vm_shift, mvar_shift = np.zeros((2, len(self.relays)))
        for k in self._calling(vm_pu, mvar, offsets):
            relay, devices = self.relays[k], self.relays[k].group.devices
            shifts = (vm_shift[k] / (relay.step_pu or np.inf), mvar_shift[k] / relay.mvar_band)
            if max(map(abs, shifts)) > _DISTURBED_STEPS:
                continue
            # The day's last move is kept for a voltage that is outside its limits.
            urgent = not relay.limits_pu[0] <= vm_pu[k] <= relay.limits_pu[1]
            spare = remaining[devices] - (not urgent) * (budget.per_day[devices] > 1)
            most = (
                np.maximum(spare, 0) if budget.count == "steps" else np.where(spare > 0, np.inf, 0)
            )
            # Parallel transformers wait for each other, unless a limit is broken.
            reach = most.max() if urgent else most.min()
            if reach:
                wanted = _choose_offsets(relay, flow, vm_pu[k], mvar[k], offsets, system, reach)
                moved[devices] += np.clip(wanted - offsets[devices], -most, most).astype(np.int64)
                change = relay.group.level(moved) - relay.group.level(offsets)
                vm_shift += change * self._setup.vm_coupling[k]
                mvar_shift += change * self._setup.mvar_coupling[k]
        devices = np.flatnonzero(moved != offsets)
        return devices, system.values(moved + system.first)[devices]

    def signals(self, flow: Flow) -> tuple[Floats, Floats]:
        """By relay: the voltage that it sees, and the Mvar that it measures above its target."""
        power_mva = self._setup.meters @ np.nan_to_num(delivered_mva(flow))
        power_pu, vm_pu = power_mva / self._system.grid.base_mva, np.abs(flow.v_pu[self._bus])
        with np.errstate(invalid="ignore"):  # a dead bus has no voltage
            return compensated_pu(
                vm_pu, self._line_pu, power_pu
            ), power_mva.imag - self._mvar_target

    def _calling(self, vm_pu: Floats, mvar: Floats, offsets: Ints) -> list[int]:
        """The relays that are out of band or out of step, in the order in which they act.

        Banks on Mvar go first, from the far end of a feeder inwards. Voltage relays follow, from
        the one that is furthest out of band.
        """
        outside_pu = np.maximum(self._band_pu[0] - vm_pu, vm_pu - self._band_pu[1])
        on_mvar = (np.abs(mvar) > self._mvar_band) & (outside_pu <= 0)
        calling = (outside_pu > 0) | on_mvar | (self._out_of_step(offsets) & ~np.isnan(vm_pu))
        return sorted(
            np.flatnonzero(calling).tolist(),
            key=lambda k: (0, -self.relays[k].gain) if on_mvar[k] else (1, -outside_pu[k]),
        )

    def _out_of_step(self, offsets: Ints) -> Bools:
        if self._checked is None or self._checked[0] != offsets.tobytes():
            apart = np.zeros(len(self.relays), bool)
            for k in self._parallel:
                group = self.relays[k].group
                apart[k] = (group.follow(offsets[group.devices[0]]) != offsets[group.devices]).any()
            self._checked = (offsets.tobytes(), apart)
        return self._checked[1]


def _choose_offsets(
    relay: Relay,
    flow: Flow,
    vm_pu: float,
    mvar: float,
    offsets: Ints,
    system: System,
    most_steps: float = np.inf,
) -> Ints:
    """Where a relay sends its devices, judging each position by the voltage that it expects."""
    group = relay.group
    change = group.levels[0] - group.level(offsets)
    here = int(np.abs(change).argmin())
    expected_pu = vm_pu * np.exp(relay.gain * change)
    miss_pu = _outside(expected_pu, *relay.aim_pu)
    allowed = np.abs(np.arange(len(change)) - here) <= most_steps
    if relay.far_gain:  # a tap changer does not push its other end past a limit
        buses, far = system.grid.buses, relay.far_bus
        far_pu = abs(flow.v_pu[far]) * np.exp(relay.far_gain * change)
        beyond_pu = np.nan_to_num(_outside(far_pu, buses.vm_min_pu[far], buses.vm_max_pu[far]))
        allowed &= beyond_pu <= beyond_pu[here] + 1e-6
    if not relay.band_pu[0] <= vm_pu <= relay.band_pu[1]:
        fits = allowed & (miss_pu == 0)
        size_pu = np.abs(expected_pu - vm_pu)
        allowed, cost = (
            (fits, size_pu) if fits.any() else (allowed, miss_pu + _HYSTERESIS * size_pu)
        )
    elif abs(mvar) > relay.mvar_band:
        allowed &= miss_pu <= miss_pu[here]
        cost = np.abs(mvar - change) + _HYSTERESIS * np.abs(change)
    else:
        return group.follow(here)
    return group.follow(int(np.where(allowed, cost, np.inf).argmin()))


def _outside(vm_pu: Floats, low_pu: float, high_pu: float) -> Floats:
    return np.maximum(np.maximum(low_pu - vm_pu, vm_pu - high_pu), 0)
