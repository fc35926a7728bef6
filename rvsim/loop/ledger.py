"""The budget ledger: the only way to move a control, for every caller."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.grid.system import System
from rvsim.scheduling.allowance import Allowance, Budget, charge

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
    controls: Ints  # each at most once
    values: Floats
    whole: bool = True  # all or nothing: one refusal refuses the whole batch


@dataclass(frozen=True)
class Refusal:
    control: str
    reason: Reason
    detail: str


@dataclass(frozen=True, eq=False)
class LedgerResult:
    book: LedgerState
    accepted: Commands
    charged: int
    refusals: tuple[Refusal, ...]


def initial_ledger(system: System, day: str) -> LedgerState:
    count = len(system.devices)
    return LedgerState(
        day, system.initial.copy(), np.zeros(count, np.int64), np.full(count, -np.inf)
    )


def _snapped(system: System, wanted: Floats, setting: Floats) -> Floats:
    """Snap values that are out of range only by rounding to their limit or present value."""
    outside = ((wanted < system.low) | (wanted > system.high)) & (wanted != setting)
    for near in (system.low, system.high, setting) if outside.any() else ():
        close = np.isclose(wanted, near, rtol=_FLOAT32, atol=0)
        wanted = np.where(outside & close, near, wanted)
    return wanted


class Ledger:
    def __init__(self, system: System, budget: Budget) -> None:
        self._system, self._budget = system, budget

    def submit(
        self, book: LedgerState, commands: Commands, minute: float, stuck: Bools
    ) -> LedgerResult:
        """Check and charge commands. One for a control's present value is accepted at no cost."""
        system, budget, devices = self._system, self._budget, self._system.part["devices"]
        wanted = book.setting.copy()
        wanted[commands.controls] = commands.values
        wanted = _snapped(system, wanted, book.setting)
        unchanged = (wanted == book.setting) | (np.isnan(wanted) & np.isnan(book.setting))

        in_range = (wanted >= system.low) & (wanted <= system.high)
        scheduled = slice(system.part["p"].start, None)
        in_range[scheduled] |= np.isnan(wanted[scheduled])
        ideal = system.relaxed_positions(np.clip(np.nan_to_num(wanted), -1e12, 1e12))
        positions = np.clip(np.rint(ideal), system.first, system.last).astype(np.int64)
        slack = np.maximum(_ON_A_STEP, _FLOAT32 * np.abs(system.values(positions) / system.step))
        in_range[devices] = (np.abs(ideal - positions) <= slack) & np.isfinite(wanted[devices])
        cost = charge(budget.count, positions - system.positions(book.setting))
        moving, remaining = cost > 0, budget.per_day - book.spent
        wait_minutes = book.moved_minute + budget.min_interval_minutes - minute

        refused: dict[int, Refusal] = {}
        checks: list[tuple[Reason, Bools]] = [
            ("out_of_range", ~in_range & ~unchanged),
            ("stuck", moving & stuck[devices]),
            ("budget_spent", cost > remaining),
            ("too_soon", moving & (wait_minutes > 1e-9)),
        ]
        for reason, failing in checks:
            for k in np.flatnonzero(failing).tolist():
                if k not in refused:
                    detail = self._detail(reason, k, wanted, cost, remaining, wait_minutes)
                    refused[k] = Refusal(system.ids[k], reason, detail)

        taken = np.zeros(len(wanted), bool)
        if not (refused and commands.whole):
            taken[commands.controls] = True
            taken[list(refused)] = False
        cost *= taken[devices]
        setting = np.where(taken, system.placed(wanted, positions), book.setting)
        after = LedgerState(
            book.day, setting, book.spent + cost, np.where(cost, minute, book.moved_minute)
        )
        accepted = Commands(np.flatnonzero(taken), setting[taken], commands.whole)
        return LedgerResult(after, accepted, int(cost.sum()), tuple(refused.values()))

    def _detail(
        self, reason: Reason, k: int, wanted: Floats, cost: Ints, remaining: Ints, wait: Floats
    ) -> str:
        system = self._system
        if reason == "out_of_range":
            if k < len(system.devices) and (table := system.devices[k].steps.table):
                return f"{wanted[k]:.9g} is not one of {', '.join(f'{v:.9g}' for v in table)}"
            steps = f" in steps of {abs(system.step[k]):g}" if k < len(system.devices) else ""
            limits = f"{system.low[k]:.9g} to {system.high[k]:.9g}"
            return f"{wanted[k]:.9g} is not from {limits}{steps}"
        if reason == "budget_spent":
            return f"the move costs {cost[k]} and {remaining[k]} is left today"
        if reason == "too_soon":
            return f"it may move again in {wait[k]:g} minutes"
        return "the device is stuck"

    def allowance(
        self, book: LedgerState, step: int, new_day: Bools, held: Bools, cyclic: bool
    ) -> Allowance:
        """Return the moves allowed in the hours from `step`. `new_day` has one entry an hour."""
        budget, system = self._budget, self._system
        wait_minutes = book.moved_minute + budget.min_interval_minutes - 60 * step
        wait_hours = np.ceil(np.maximum(wait_minutes - 1e-9, 0) / 60).astype(np.int64)
        return Allowance(
            positions=system.positions(book.setting),
            remaining=budget.per_day - book.spent,
            per_day=budget.per_day,
            new_day=new_day,
            count=budget.count,
            cyclic=cyclic,
            wait_hours=np.where(held[system.part["devices"]], len(new_day), wait_hours),
            gap_hours=np.maximum(np.ceil(budget.min_interval_minutes / 60), 1).astype(np.int64),
        )
