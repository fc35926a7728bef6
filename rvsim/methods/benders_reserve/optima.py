"""Each hour's best setting with no budget. Like hours share one, also from plan to plan."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rvsim.arrays import Floats
from rvsim.methods.benders_reserve.decomposition import History
from rvsim.scheduling.protocol import Hour, Request

_SAME_MARGIN_PU = 1e-3
_MOST_KEPT = 24


@dataclass(frozen=True, eq=False)
class HourOptimum:
    hour: Hour
    vm_margin_pu: float
    pinned: Floats  # by control: its value where it was held, else inf
    paper: Floats  # the setting that the paper's method found
    setting: Floats  # the variant's
    solved: bool
    account: History


def pinned_by(request: Request) -> Floats:
    return np.where(request.held, request.setting, np.inf)


def still_good(ideals: Sequence[HourOptimum], request: Request) -> list[HourOptimum]:
    return [
        ideal
        for ideal in ideals
        if abs(ideal.vm_margin_pu - request.vm_margin_pu) <= _SAME_MARGIN_PU
        and np.array_equal(ideal.pinned, pinned_by(request), equal_nan=True)
    ]


def drift(hour: Hour, other: Hour) -> float:
    return hour.injections.drift(other.injections) if hour.outages == other.outages else np.inf


def demand_mw(hour: Hour) -> float:
    return float(hour.injections.load_mva.real.sum())


def uncovered(hours: Sequence[Hour], ideals: Sequence[HourOptimum], tolerance: float) -> list[Hour]:
    """The hours that need a search of their own. The heaviest go first: they matter most."""
    covered = [ideal.hour for ideal in ideals]
    for hour in sorted(hours, key=demand_mw, reverse=True):
        if all(drift(hour, other) > tolerance for other in covered):
            covered.append(hour)
    return covered[len(ideals) :]


def nearest(hour: Hour, ideals: Sequence[HourOptimum]) -> HourOptimum:
    return min(ideals, key=lambda ideal: drift(hour, ideal.hour))


def worth_keeping(
    used: Sequence[HourOptimum], ideals: Sequence[HourOptimum]
) -> tuple[HourOptimum, ...]:
    """Those in use, then the newest: the next forecast may come back to them."""
    in_use = dict.fromkeys(used)
    return tuple(in_use | dict.fromkeys(reversed(ideals)))[: max(len(in_use), _MOST_KEPT)]
