"""What `[[taps]]` and `[[shunts]]` share: ranges, budgets and the check for duplicates."""

from dataclasses import replace
from typing import TypeVar

from rvsim.grid.devices import Bank, Steps, TapChanger
from rvsim.inputs.scenario.faults import Faults
from rvsim.inputs.scenario.lines import Key
from rvsim.inputs.scenario.tables import BudgetTable, DeviceTable, Range

AnyDevice = TypeVar("AnyDevice", TapChanger, Bank)

MOST_STEPS = 1000
_LIMITS = {"per_day", "min_interval_minutes"}
_RATIO_BOUNDS = (0.1, 10.0)
_MVAR_BOUNDS = (-1e5, 1e5)
_WHOLE = 1e-6  # a value within this share of a step is on that step


def check_range(span: Range, key: Key, faults: Faults) -> None:
    low, high = _RATIO_BOUNDS if key[-1] == "ratio" else _MVAR_BOUNDS
    count = (span.max - span.min) / span.step
    if span.min > span.max:
        faults.add(key, f"min ({span.min:g}) is above max ({span.max:g}); swap them")
    elif span.min < low or span.max > high:
        faults.add(key, f"{span.min:g} to {span.max:g} is not within {low:g} to {high:g}")
    elif span.values is not None:
        if len(span.values) > MOST_STEPS + 1 or not Steps.of_values(0, span.values):
            cause = f"list 2 to {MOST_STEPS + 1} values that rise or fall, such as [0, 10, 20, 50]"
            faults.add((*key, "values"), cause)
        elif span.initial is not None and span.initial not in span.values:
            faults.add((*key, "initial"), f"{span.initial:g} is not among the values; use one")
    elif count > MOST_STEPS + _WHOLE:
        faults.add(
            (*key, "step"),
            f"this makes {count:.4g} steps, and a device has at most {MOST_STEPS}; "
            f"use {(span.max - span.min) / MOST_STEPS:g} or more",
        )
    else:
        _check_on_step(span, "max", span.max, key, faults)
        if span.initial is not None and not span.min <= span.initial <= span.max:
            cause = f"{span.initial:g} is outside the range; use {span.min:g} to {span.max:g}"
            faults.add((*key, "initial"), cause)
        elif span.initial is not None:
            _check_on_step(span, "initial", span.initial, key, faults)


def _check_on_step(span: Range, name: str, value: float, key: Key, faults: Faults) -> None:
    position = (value - span.min) / span.step
    if abs(position - round(position)) > _WHOLE:
        below = span.min + int(position) * span.step
        faults.add(
            (*key, name),
            f"{value:.10g} is no whole number of steps of {span.step:.10g} from {span.min:.10g}; "
            f"the nearest are {below:.10g} and {below + span.step:.10g}",
        )


def steps_of(span: Range, present: float) -> Steps:
    """The positions of a range. With no `initial`, the device starts nearest to `present`."""
    start = present if span.initial is None else span.initial
    if span.values and (steps := Steps.of_values(0, span.values)):
        return replace(steps, initial=int(abs(steps.values - start).argmin()))
    last = round((span.max - span.min) / span.step)
    initial = round((min(max(start, span.min), span.max) - span.min) / span.step)
    return Steps(0, last, initial, span.min, span.step)


class DeviceRules:
    """Gives each device its switching limits, and collects the move prices of their tables."""

    def __init__(self, budget: BudgetTable) -> None:
        self._budget = budget.model_dump(include=_LIMITS)
        self.move_prices: dict[str, float] = {}

    def apply(self, device: AnyDevice, table: DeviceTable | None = None) -> AnyDevice:
        """The device with the limits of its own table, or else of `[budget]`."""
        own = table.model_dump(include=_LIMITS, exclude_none=True) if table else {}
        if table and table.move_price is not None:
            self.move_prices[device.id] = table.move_price
        return replace(device, **self._budget | own)


def is_first_use(
    used: dict[object, Key], what: object, label: str, key: Key, faults: Faults
) -> bool:
    if what in used:
        where = "this table" if used[what][:2] == key[:2] else f"table {int(used[what][1]) + 1}"
        faults.add(key, f"{label} is already in {where}; name it once")
        return False
    used[what] = key
    return True
