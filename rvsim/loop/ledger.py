"""The budget ledger: the only way to move a control, for every caller."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.grid.system import System
from rvsim.scenario.study import Budget
from rvsim.scheduling.allowance import Allowance, charge

# The server gives the reasons from `not_selected` on, before the ledger sees the batch.
Reason = Literal[
    "out_of_range",
    "stuck",
    "budget_spent",
    "too_soon",
    "not_selected",
    "not_yours",
    "stale_revision",
    "too_late",
    "too_early",
]
_ON_A_STEP = 1e-4  # of a step: a value printed to six digits is still on it
_FLOAT32 = 2.0**-23  # relative: a limit that went through single precision is still that limit


@dataclass(frozen=True, eq=False)
class LedgerState:
    """Settings and spent budgets. It is passed with each call, so a retry cannot charge twice."""

    day: str
    setting: Floats
    spent: Ints  # by device, today
    moved_minute: Floats  # by device: its last move, in minutes from the run's start

    def for_day(self, day: str) -> "LedgerState":
        return self if day == self.day else replace(self, day=day, spent=np.zeros_like(self.spent))


@dataclass(frozen=True, eq=False)
class Commands:
    """A batch of orders: a new value for each of some controls."""

    controls: Ints  # each at most once
    values: Floats
    whole: bool = True  # all or nothing: one refusal refuses the whole batch


@dataclass(frozen=True)
class Refusal:
    """Why an order for a control was not carried out."""

    control: str
    reason: Reason
    detail: str


@dataclass(frozen=True, eq=False)
class LedgerResult:
    """The ledger's answer to a batch, and its state after it."""

    state: LedgerState
    accepted: Commands
    charged: int
    refusals: tuple[Refusal, ...]
    set_point_orders: int


def initial_ledger(system: System, day: str, setting: Floats | None = None) -> LedgerState:
    count, setting = len(system.devices), system.initial if setting is None else setting
    return LedgerState(day, setting.copy(), np.zeros(count, np.int64), np.full(count, -np.inf))


def _snapped(system: System, wanted: Floats, setting: Floats, outside: Bools) -> Floats:
    """Snap values that are `outside` their range only by rounding to a limit or present value."""
    for near in (system.low, system.high, setting):
        close = np.isclose(wanted, near, rtol=_FLOAT32, atol=0)
        wanted = np.where(outside & close, near, wanted)
    return wanted


class Ledger:
    """The budget tracker: checks orders against ranges, steps and budgets, and charges them."""

    def __init__(self, system: System, budget: Budget) -> None:
        self._system, self._budget = system, budget

    def submit(
        self, state: LedgerState, commands: Commands, minute: float, stuck: Bools
    ) -> LedgerResult:
        """Check and charge commands. One for a control's present value is accepted at no cost."""
        system, devices = self._system, self._system.part["devices"]
        wanted, cost = state.setting.copy(), np.zeros(len(state.spent), np.int64)
        wanted[commands.controls] = commands.values
        refused: dict[int, Refusal] = {}
        if (outside := self._outside(wanted, state.setting)).any():
            wanted = _snapped(system, wanted, state.setting, outside)
            for k in self._outside(wanted, state.setting).nonzero()[0].tolist():
                refused[k] = self._out_of_range(k, wanted[k])
        if (wanted[devices] != state.setting[devices]).any():
            wanted, cost, of_devices = self._moves(state, wanted, minute, stuck[devices])
            refused = of_devices | refused

        taken = np.zeros(len(wanted), bool)
        if not (refused and commands.whole):
            taken[commands.controls] = True
        if refused:
            taken[list(refused)] = False
        cost *= taken[devices]
        setting = np.where(taken, wanted, state.setting)
        after = LedgerState(
            state.day, setting, state.spent + cost, np.where(cost, minute, state.moved_minute)
        )
        accepted = Commands(taken.nonzero()[0], setting[taken], commands.whole)
        orders = int(np.count_nonzero(system.orders(state.setting, setting)))
        return LedgerResult(after, accepted, int(cost.sum()), tuple(refused.values()), orders)

    def book(self, state: LedgerState, commands: Commands, minute: float) -> LedgerResult:
        """Charge commands without checking them. A move between steps costs as much as one step."""
        system, devices = self._system, self._system.part["devices"]
        setting = state.setting.copy()
        setting[commands.controls] = commands.values
        moved = setting[devices] != state.setting[devices]
        orders = int(np.count_nonzero(system.orders(state.setting, setting)))
        if not moved.any():
            return LedgerResult(replace(state, setting=setting), commands, 0, (), orders)
        steps = system.positions(setting) - system.positions(state.setting)
        cost = np.maximum(charge(self._budget.count, steps), moved)
        minutes = np.where(moved, minute, state.moved_minute)
        after = LedgerState(state.day, setting, state.spent + cost, minutes)
        return LedgerResult(after, commands, int(cost.sum()), (), orders)

    def _outside(self, wanted: Floats, setting: Floats) -> Bools:
        """Return which continuous controls are asked for a new value beyond their range."""
        system = self._system
        allowed = ((wanted >= system.low) & (wanted <= system.high)) | (wanted == setting)
        allowed[system.part["devices"]] = True
        scheduled = slice(system.part["p"].start, None)
        allowed[scheduled] |= np.isnan(wanted[scheduled])
        return ~allowed

    def _moves(
        self, state: LedgerState, wanted: Floats, minute: float, stuck: Bools
    ) -> tuple[Floats, Ints, dict[int, Refusal]]:
        """Return the setting with its devices on their steps, each move's cost, and refusals."""
        system, budget = self._system, self._budget
        asked = wanted[system.part["devices"]]
        usable = np.abs(asked) < 1e12
        relaxed = system.relaxed_positions(np.where(usable, asked, 0.0))
        positions = np.minimum(np.maximum(np.rint(relaxed), system.first), system.last)
        placed = system.placed(wanted, positions := positions.astype(np.int64))
        rounding = np.maximum(_ON_A_STEP, _FLOAT32 * np.abs(placed[: len(asked)] / system.step))
        off_step = ~usable | (np.abs(relaxed - positions) > rounding)
        cost = charge(budget.count, positions - system.positions(state.setting))
        remaining = budget.per_day - state.spent
        wait = state.moved_minute + budget.min_interval_minutes - minute
        blocked = (cost > 0) & (stuck | (cost > remaining) | (wait > 1e-9))
        refused = {}
        for k in (off_step | blocked).nonzero()[0].tolist():
            name = system.ids[k]
            if off_step[k]:
                refused[k] = self._out_of_range(k, asked[k])
            elif stuck[k]:
                refused[k] = Refusal(name, "stuck", "the device is stuck")
            elif cost[k] > remaining[k]:
                detail = f"the move costs {cost[k]} and {remaining[k]} is left today"
                refused[k] = Refusal(name, "budget_spent", detail)
            else:
                refused[k] = Refusal(name, "too_soon", f"it may move again in {wait[k]:g} minutes")
        return placed, cost, refused

    def _out_of_range(self, k: int, value: float) -> Refusal:
        system = self._system
        allowed = f"from {system.low[k]:.9g} to {system.high[k]:.9g}"
        if k < len(system.devices) and (table := system.devices[k].steps.table):
            allowed = f"one of {', '.join(f'{entry:.9g}' for entry in table)}"
        elif k < len(system.devices):
            allowed += f" in steps of {abs(system.step[k]):g}"
        return Refusal(system.ids[k], "out_of_range", f"{value:.9g} is not {allowed}")


def allowance(
    system: System,
    budget: Budget,
    state: LedgerState,
    step: int,
    new_day: Bools,
    held: Bools,
    cyclic: bool,
) -> Allowance:
    """Return the moves allowed in the hours from `step`. `new_day` has one entry an hour."""
    wait_minutes = state.moved_minute + budget.min_interval_minutes - 60 * step
    wait_hours = np.ceil(np.maximum(wait_minutes - 1e-9, 0) / 60).astype(np.int64)
    return Allowance(
        positions=system.positions(state.setting),
        remaining=budget.per_day - state.spent,
        per_day=budget.per_day,
        new_day=new_day,
        count=budget.count,
        cyclic=cyclic,
        wait_hours=np.where(held[system.part["devices"]], len(new_day), wait_hours),
        gap_hours=np.maximum(np.ceil(budget.min_interval_minutes / 60), 1).astype(np.int64),
    )
