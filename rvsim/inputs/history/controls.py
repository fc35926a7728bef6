"""Turn a history's set points, ratios, shunts and positions into values of a system's controls."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from rvsim.arrays import Floats
from rvsim.errors import nearest
from rvsim.grid.devices import Bank, Device, Steps, TapChanger, Winding
from rvsim.grid.model import Grid, numbered
from rvsim.grid.system import System
from rvsim.inputs.history.operation import Operation, own_banks
from rvsim.inputs.history.statuses import by_part, parts_for
from rvsim.scenario.history import Record, Solutions, starting_at
from rvsim.text import listed

AnyDevice = TypeVar("AnyDevice", TapChanger, Bank)
_SAME_RATIO, _SAME_MVAR = 1e-7, 1e-4
_MOST_POSITIONS = 33
_ON_A_STEP, _NEAR_A_STEP = 1e-9, 0.02  # a file's rounding is played as it stands, with no notice


class Recording:
    """The recorded values of a system's controls. A device that moved and is none, is made one."""

    def __init__(self, system: System, operation: Operation, rules: Callable[..., Device]) -> None:
        self.system, self._operation, self._rules = system, operation, rules
        self._values: dict[str, Floats] = {}
        self.added: list[str] = []  # the ids of the devices that the scenario does not have
        self.faults: list[str] = []
        self.notices: list[str] = []
        self._taps()
        self._banks()
        self._positions()
        self._set_points()

    def record(self, system: System, tick_minutes: int) -> Record:
        """Return the record for `system`, which has at least these controls."""
        operation = self._operation
        known = {
            system.index[k]: _held_over(v) for k, v in self._values.items() if np.isfinite(v).any()
        }
        controls, parts = sorted(known), parts_for(list(known.values()), tick_minutes)
        values = np.zeros((len(operation.profile.times), parts, len(controls)))
        between = []
        for column, k in enumerate(controls):
            own = by_part(known[k], parts)
            if k < len(system.devices):
                own, away = _snapped(own, system.devices[k].steps)
                between += [system.ids[k]] * (away > _NEAR_A_STEP)
            values[:, :, column] = own
        if between:
            self.notices.append(
                f"{listed(between)}: the history has it off its steps; recorded plays that as it "
                "stands, and the other methods keep to the steps"
            )
        solutions = None
        if operation.solved_vm_pu is not None and operation.solved_loss_mw is not None:
            vm_pu = operation.solved_vm_pu
            last = max(1, vm_pu.shape[1] * tick_minutes // 60)
            solutions = Solutions(
                vm_pu[:, -last:].mean(axis=1), operation.solved_loss_mw.mean(axis=1)
            )
        return Record(np.array(controls, np.int64), values, solutions)

    def _add(self, device: AnyDevice) -> AnyDevice:
        self.added.append(device.id)
        made = self._rules(device)
        assert isinstance(made, type(device))
        return made

    def _taps(self) -> None:
        grid, ratios = self.system.grid, dict(self._operation.ratios)
        taps = [one for tap in self.system.taps for one in self._ungrouped(tap)]
        tapped = {winding.branch for tap in taps for winding in tap.windings}
        own = {tap.windings[0].branch: tap for tap in (*grid.locked_taps, *grid.tap_changers)}
        fixed = grid.branches.ratio.copy()
        for k, ratio in ratios.items():
            if k in tapped or not np.isfinite(ratio).any():
                continue
            values = ratio * grid.branches.ratio_to[k]
            if np.nanmax(ratio) - np.nanmin(ratio) <= _SAME_RATIO:
                if abs(np.nanmin(values) - fixed[k]) > 1e-12:
                    fixed[k] = np.nanmin(values)
                continue
            name = f"tap:{grid.branch_labels[k]}"
            new = TapChanger(
                name, _steps_through(values), (Winding(k),), name=grid.branches.name[k]
            )
            taps.append(self._add(own.get(k, new)))
        for tap in taps:
            if found := [
                _tap_values(grid, w, ratios[w.branch]) for w in tap.windings if w.branch in ratios
            ]:
                self._values[tap.id] = np.fmax.reduce(found)
        grid = replace(grid, branches=replace(grid.branches, ratio=fixed))
        self.system = replace(self.system, grid=grid, taps=tuple(taps))

    def _ungrouped(self, tap: TapChanger) -> Iterator[TapChanger]:
        """Yield the tap changer, or each of its ganged windings if they did not move as one."""
        grid, ratios = self.system.grid, self._operation.ratios
        found = [_tap_values(grid, w, ratios[w.branch]) for w in tap.windings if w.branch in ratios]
        step = abs(tap.steps.step)
        if len(found) < 2 or not (np.fmax.reduce(found) - np.fmin.reduce(found) > step / 2).any():
            yield tap
            return
        self.notices.append(
            f"{tap.id}: the history moves its transformers apart, so they are no gang"
        )
        for k, winding in enumerate(tap.windings):
            name = f"tap:{grid.branch_labels[winding.branch]}" if k else tap.id
            yield replace(tap, id=name, windings=(winding,))

    def _banks(self) -> None:
        """Give each of the grid's own banks its values, and another what is left at its bus."""
        operation, grid, banks = self._operation, self.system.grid, list(self.system.banks)
        shunt_mva = grid.buses.shunt_mva.copy()
        more_mvar = {bus: mvar - shunt_mva[bus].imag for bus, mvar in operation.shunts_mvar.items()}
        chosen = {(bank.id, bank.included_mvar, bank.steps) for bank in banks}
        for bank in own_banks(grid):
            if (mvar := operation.banks_mvar.get(bank.id)) is None:
                continue
            change = np.nan_to_num(mvar - bank.included_mvar)
            if (bank.id, bank.included_mvar, bank.steps) not in chosen:
                if np.ptp(change) <= _SAME_MVAR or any(bank.id == one.id for one in banks):
                    continue
                banks.append(self._add(bank))
            self._values[bank.id] = bank.included_mvar + change
            more_mvar[bank.bus] = more_mvar.get(bank.bus, 0.0) - change
        for bank in banks:  # snapshots without a change at its bus still say where it stood
            if bank.id not in self._values and operation.states_all:
                more_mvar.setdefault(bank.bus, np.zeros((len(operation.profile.times), 1)))
        for bus, change in more_mvar.items():
            free = [bank for bank in banks if bank.bus == bus and bank.id not in self._values]
            if not free and np.ptp(change) > _SAME_MVAR:
                names, seen = {bank.id for bank in banks}, dict[str, int]()
                while (name := numbered(f"shunt:{grid.buses.number[bus]}", seen)) in names:
                    pass
                mvar = grid.buses.shunt_mva[bus].imag * all(b.bus != bus for b in banks)
                banks += (free := [self._add(Bank(name, _steps_through(mvar + change), bus, mvar))])
            if free:
                self._values[free[0].id] = free[0].included_mvar + change
            else:
                shunt_mva[bus] += 1j * change.flat[0]
        grid = replace(grid, buses=replace(grid.buses, shunt_mva=shunt_mva))
        self.system = replace(self.system, grid=grid, banks=tuple(banks))

    def _positions(self) -> None:
        devices = {name: d for d in self.system.devices for name in (d.name, d.id) if name}
        strays = []
        for name, positions in self._operation.positions.items():
            if (device := devices.get(name) or devices.get(f"tap:{name}")) is None:
                strays.append(name)
                continue
            steps, whole = device.steps, np.rint(positions).astype(np.int64)
            if len(wrong := whole[(whole < steps.first) | (whole > steps.last)]):
                cause = f"its positions are {steps.first} to {steps.last}"
                self.faults.append(f"{device.id} has no position {wrong[0]}; {cause}")
            else:
                self._values[device.id] = steps.values[whole - steps.first]
        every = len(strays) == len(self._operation.positions)
        for name in strays:
            if every or name in self._operation.listed_devices:
                self.faults.append(f"there is no device {name!r}; {nearest(name, devices)}")
        if strays:
            self.notices.append(f"no device follows {listed(map(repr, strays))}")

    def _set_points(self) -> None:
        """Of the running units that hold a bus, the last sets its voltage."""
        system, grid, operation = self.system, self.system.grid, self._operation
        ids = dict(zip(system.vm_buses.tolist(), system.ids[system.part["vm"]], strict=True))
        for k, vm_pu in sorted(operation.set_points_pu.items()):
            if grid.generators.regulates[k] and (name := ids.get(int(grid.regulated_bus[k]))):
                before, on = self._values.get(name, vm_pu), operation.units_on.get(k)
                parts = max(before.shape[1], vm_pu.shape[1])
                before, vm_pu = by_part(before, parts), by_part(vm_pu, parts)
                sets = np.isfinite(vm_pu) & (True if on is None else by_part(on, parts))
                self._values[name] = np.where(sets | np.isnan(before), vm_pu, before)


def started(system: System, record: Record) -> System:
    """Return the system as the history's first hour has it."""
    return starting_at(system, record.start(system, 0)) if len(record.controls) else system


def _tap_values(grid: Grid, winding: Winding, ratio: Floats) -> Floats:
    branches, k = grid.branches, winding.branch
    own = ratio * branches.ratio_to[k] if winding.side == "from" else branches.ratio[k] / ratio
    return np.asarray((own / winding.scale) ** (1 / winding.exponent))


def _steps_through(values: Floats) -> Steps:
    """Return steps at the values that were recorded, or even ones if those are too many."""
    levels = np.unique(values[np.isfinite(values)].round(9))
    if len(levels) > _MOST_POSITIONS:
        levels = np.linspace(levels[0], levels[-1], _MOST_POSITIONS)
    steps = Steps.of_values(0, levels.tolist())
    assert steps is not None
    return steps


def _snapped(values: Floats, steps: Steps) -> tuple[Floats, float]:
    """Return the values without floating-point noise, and the most steps that any is off."""
    levels, index = np.unique(values, return_inverse=True)
    nearest_step = steps.values[np.abs(levels[:, None] - steps.values).argmin(axis=1)]
    away = np.abs(levels - nearest_step) / abs(steps.step)
    levels = np.where(away < _ON_A_STEP, nearest_step, levels)
    return levels[index].reshape(values.shape), float(away.max())


def _held_over(values: Floats) -> Floats:
    """Return the values with each NaN replaced by the last one before it, or else the first."""
    known = np.isfinite(values.ravel())
    latest = np.maximum.accumulate(np.where(known, np.arange(len(known)), known.argmax()))
    return values.ravel()[latest].reshape(values.shape)
