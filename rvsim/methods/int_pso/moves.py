"""The paper's count of moves, and the positions that a device can reach within its budget."""

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.grid.system import System
from rvsim.scheduling.allowance import Allowance, charge


def moves(allowance: Allowance, rows: Ints) -> Ints:
    """Return the budget that `rows`, (..., hours or segments, devices), use by device."""
    before = rows[..., -1, :] if allowance.cyclic else allowance.positions
    later = charge(allowance.count, np.diff(rows, axis=-2)).sum(axis=-2)
    return charge(allowance.count, rows[..., 0, :] - before) + later


def wear(allowance: Allowance, counted: Ints) -> Floats:
    """Return the paper's l = Σ moves / limit (eq. 13)."""
    return (counted / np.maximum(allowance.per_day, 1)).sum(axis=-1)


def reach(system: System, allowance: Allowance, starts: Ints) -> tuple[Ints, Ints]:
    """Return the lowest and highest positions that can be reached, (segments, devices)."""
    span = system.last - system.first
    if allowance.cyclic:
        steps = np.tile(span, (len(starts), 1))
    else:
        new_days = np.cumsum(allowance.new_day)[starts, None]
        balance = allowance.remaining + new_days * allowance.per_day
        steps = balance if allowance.count == "steps" else span * (balance > 0)
    steps = np.where(starts[:, None] < allowance.wait_hours, 0, np.minimum(steps, span))
    return (
        np.maximum(allowance.positions - steps, system.first),
        np.minimum(allowance.positions + steps, system.last),
    )
