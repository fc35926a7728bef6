"""The states within each hour, and their weighting, without the code that added them up.

The store keeps only an hour's last state. The others are rebuilt by playing the journal again.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rvsim.grid.system import System
from rvsim.loop.records import HourRecord, TickRecord
from rvsim.loop.scoring import hour_rates
from rvsim.plant.interface import Frame
from rvsim.results.rerun import rerun
from rvsim.store.store import Store

Timed = tuple[float, HourRecord]  # a state's first minute, and the state as an hour of its length
TimedHour = tuple[HourRecord, list[Timed]]
_SHARE, _ABSOLUTE = 1e-7, 1e-6


def hours_with_states(store: Store) -> Iterator[TimedHour]:
    """Yield each stored hour, with the states that lasted unless it had just one."""
    if store.spec.kind != "serve" and all(hour.states <= 1 for hour in store.hours()):
        yield from ((hour, []) for hour in store.hours())
        return
    for hour, _, frames in rerun(store, None):
        ends = [*(frame.minute for frame in frames[1:]), 60]
        states = [
            (frame.minute, _as_hour(hour, frame, end - frame.minute))
            for frame, end in zip(frames, ends, strict=True)
            if end > frame.minute and store.spec.counts(hour.step, end)
        ]
        yield hour, states if max(hour.states, len(states)) > 1 else []


def _as_hour(hour: HourRecord, frame: Frame, minutes: float) -> HourRecord:
    reading = frame.reading
    return replace(
        hour,
        minutes=minutes,
        states=1,
        means=reading.rates,
        moment=frame.moment,
        setting=frame.setting,
        v_pu=reading.flow.v_pu,
        status=reading.status,
        loss_mw=reading.flow.loss_mw,
        unserved_mw=reading.flow.unserved_mw,
        vm_min_pu=reading.vm_min_pu,
        vm_max_pu=reading.vm_max_pu,
    )


def weighting_differences(
    system: System, tick_minutes: int, hour: HourRecord, timed: list[Timed]
) -> Iterator[str]:
    """Yield each stored figure of the hour and its ticks that its states do not add up to."""
    states = [state for _, state in timed]
    yield from _differences("the hour", hour, states)
    figures = {
        "unserved_mw": (hour.unserved_mw, _mean(states, [s.unserved_mw for s in states])),
        "violation_minutes": (
            hour.violation_minutes,
            sum(state.minutes for state in states if state.status != "ok"),
        ),
    }
    if all(state.status != "failed" for state in states):
        rates = [hour_rates(system, state) for state in states]
        for name in rates[0]:
            mean = _mean(states, [rate[name] for rate in rates])
            figures[name] = (hour.means.get(name, math.nan), mean)
    yield from _unequal("the hour", figures)
    if not np.allclose(hour.v_pu, states[-1].v_pu, 0, _ABSOLUTE, equal_nan=True):
        yield "the stored voltages are not those of the hour's last state"
    starts = list(range(0, 60, tick_minutes)) if tick_minutes < 60 else []
    if [tick.minute for tick in hour.ticks] != starts:
        yield f"the hour has {len(hour.ticks)} ticks on record, but {len(starts)} were played"
        return
    for tick in hour.ticks:
        own = [state for minute, state in timed if 0 <= minute - tick.minute < tick_minutes]
        yield from _differences(f"the tick at minute {tick.minute}", tick, own)


def _mean(states: Sequence[HourRecord], values: Sequence[float]) -> float:
    return float(np.average(values, weights=[state.minutes for state in states]))


def _differences(
    what: str, stored: HourRecord | TickRecord, states: Sequence[HourRecord]
) -> Iterator[str]:
    worst = next(s for s in ("failed", "violation", "ok") if any(x.status == s for x in states))
    if stored.status != worst:
        yield f"the status of {what} is {stored.status}; the worst of its states is {worst}"
    figures = {
        "loss_mw": (stored.loss_mw, _mean(states, [state.loss_mw for state in states])),
        "vm_min": (stored.vm_min_pu, float(np.min([state.vm_min_pu for state in states]))),
        "vm_max": (stored.vm_max_pu, float(np.max([state.vm_max_pu for state in states]))),
    }
    yield from _unequal(what, figures)


def is_close(stored: float, found: float, share: float, absolute: float) -> bool:
    """Return whether two figures agree, or are both NaN. NumPy's test is slow for one pair."""
    both_nan = math.isnan(stored) and math.isnan(found)
    return both_nan or abs(stored - found) <= absolute + share * abs(found)


def _unequal(what: str, figures: dict[str, tuple[float, float]]) -> Iterator[str]:
    for name, (stored, found) in figures.items():
        if not is_close(stored, found, _SHARE, _ABSOLUTE):
            yield f"{name} of {what} is {stored:.9g}; its states give {found:.9g}"
