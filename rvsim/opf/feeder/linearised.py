"""An hour of a feeder near one setting, small enough to price every position of every device."""

from typing import NamedTuple

import numpy as np

from rvsim.arrays import Floats
from rvsim.opf.feeder.program import SoftLimits
from rvsim.opf.feeder.response import Response

_RANKS = (0, 2, 8, 30, 120)  # of each zone's limits, nearest first: these stand for all


class Linearised(NamedTuple):
    """An hour's objective and nearest limits, by the devices' values. Each may gain a first axis of
    hours."""

    objective_mw: Floats  # one element
    slope_mw: Floats  # by device
    curvature_mw: Floats  # (devices, devices)
    excess: Floats  # by limit: how far it is beyond its aim
    by_device: Floats  # (devices, limits)
    margin: Floats  # from the aim to the limit
    price_mw: Floats  # for each unit beyond the limit
    zone: Floats  # from 1; equal for the limits on one side that the same taps move
    share: Floats  # of its zone's limits here


def linearised(
    response: Response,
    objective_mw: float,
    slope_mw: Floats,
    values: Floats,
    limits: SoftLimits,
    widths: Floats,
) -> Linearised:
    """Return the model of a state with these limited `values`. `widths` are the devices' alone."""
    count, sides = len(widths), np.flatnonzero(np.isfinite(limits.limit))
    excess = (np.append(-values, values) - limits.aim - limits.tolerance / 2)[sides]
    zones = np.append(response.zones, response.zones + len(values))[sides]
    order = np.lexsort((-excess, zones))
    ranks = np.arange(len(order)) - np.searchsorted(zones[order], zones[order])
    rows = sides[chosen := order[np.isin(ranks, _RANKS)]]
    bends, signs = response.bends[:, :count] / widths, np.where(rows < len(values), -1, 1)
    return Linearised(
        np.array([objective_mw]),
        slope_mw[:count] / widths,
        bends.T @ bends,
        excess[chosen],
        response.by_limited[:count, rows % len(values)] * signs / widths[:, None],
        limits.limit[rows] - limits.aim[rows],
        limits.price_mw[rows],
        zones[chosen] + 1.0,
        1 / np.bincount(zones[chosen])[zones[chosen]],
    )


def stacked(hours: list[Linearised]) -> Linearised:
    """Return several hours as one. Those with fewer limits get some with no price."""
    columns = []
    for parts in zip(*hours, strict=True):
        table = np.zeros((len(parts), *parts[0].shape[:-1], max(one.shape[-1] for one in parts)))
        for row, one in zip(table, parts, strict=True):
            row[..., : one.shape[-1]] = one
        columns.append(table)
    return Linearised(*columns)
