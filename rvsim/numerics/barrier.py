"""The inequalities of an interior-point method, hard or elastic.

A *quantity* v is a variable or a constraint's value. Each of its bounds b is an inequality

    sign · (v - b) + e - s = 0,    s ≥ 0,  e ≥ 0,    at a cost of price · e,

with e = 0 if the bound is hard. The duals are z for s and w = price - z for e. With the targets
s·z = t and e·w = u, Newton's equations leave one line for each inequality:

    dz = q - σ · sign · dv,    σ = 1 / (s/z + e/w),    q = σ · (t/z - u/w - sign · (v - b))

So an elastic bound adds only to the diagonal of the optimality system, as a hard one does, and a
problem that cannot meet its limits costs no more for each iteration than one that can.
"""

import math
from typing import NamedTuple

import numpy as np

from rvsim.arrays import Floats
from rvsim.numerics.compiled import in_place, subroutine
from rvsim.numerics.terms import Indices

LOW, HIGH, PRICE = 0, 1, 2  # the first axis of `limits`, which is (3, tiers, quantities)
HARD = 0  # the tier of the hard bounds. Where they are equal, the quantity is fixed.
_ON_A_BOUND = 1e-6


class Inequalities(NamedTuple):
    """The elastic ones come first."""

    quantity: Indices
    sign: Floats
    bound: Floats
    price: Floats  # by elastic inequality
    primal: Floats  # each s, then each e
    dual: Floats  # each z, then each w
    primal_step: Floats
    dual_step: Floats
    target: Floats  # each t, then each u
    stiffness: Floats  # σ


@subroutine
def inequalities_of(limits: Floats) -> Inequalities:
    """List the bounds that can bind."""
    _, tiers, quantities = limits.shape
    most = 2 * tiers * quantities
    quantity, numbers = np.empty(most, np.uint32), np.empty(3 * most)
    count = elastic = 0
    for tier in range(tiers - 1, -1, -1):
        elastic = count
        for k in range(quantities):
            if limits[LOW, HARD, k] == limits[HIGH, HARD, k]:
                continue
            for side in range(2):
                sign, bound = 1.0 - 2 * side, limits[side, tier, k]
                if math.isfinite(bound) and (
                    tier == HARD or sign * bound > sign * limits[side, HARD, k]
                ):
                    quantity[count], numbers[count], numbers[most + count] = k, sign, bound
                    numbers[2 * most + count] = limits[PRICE, tier, k]
                    count += 1
    pairs = count + elastic
    return Inequalities(
        quantity[:count],
        numbers[:count],
        numbers[most : most + count],
        numbers[2 * most : 2 * most + elastic],
        np.empty(pairs),
        np.empty(pairs),
        np.empty(pairs),
        np.empty(pairs),
        np.empty(pairs),
        np.empty(count),
    )


@subroutine
def start_from_duals(
    bounds: Inequalities, v: Floats, multiplier: Floats, push: float, mu: float
) -> None:
    """Share each quantity's multiplier among its bounds, and move every pair inside.

    A broken bound whose price the multiplier covers stays broken. The rest of the multiplier goes
    to the nearest other bound. Only the slacks are pushed, so the power balance is not disturbed.
    """
    quantity, sign, bound, price, primal, dual = bounds[:6]
    count, left, nearest = len(quantity), multiplier.copy(), np.full(len(v), np.inf)
    for k in range(count):
        at, gap = quantity[k], sign[k] * (v[quantity[k]] - bound[k])
        dual[k] = 0.0
        if k < len(price) and gap < -_ON_A_BOUND and -sign[k] * left[at] > 0.99 * price[k]:
            left[at] += sign[k] * price[k]
            primal[count + k] = max(-gap, push)
            dual[count + k] = min(mu / primal[count + k], price[k] / 2)
            dual[k] = price[k] - dual[count + k]
            primal[k] = mu / dual[k]
        elif sign[k] * multiplier[at] < 0:
            nearest[at] = min(nearest[at], gap)
    for k in range(count):
        if dual[k] == 0:
            at, gap = quantity[k], sign[k] * (v[quantity[k]] - bound[k])
            share = -sign[k] * left[at] if gap == nearest[at] else 0.0
            primal[k] = max(gap, push / max(1.0, share))
            dual[k] = max(share, mu / primal[k])
            if k < len(price):
                dual[k] = min(dual[k], 0.99 * price[k])
                dual[count + k] = price[k] - dual[k]
                primal[count + k] = mu / dual[count + k]


@in_place
@subroutine
def start_centred(bounds: Inequalities, v: Floats, push: float, mu: float) -> None:
    """Put every pair at s·z = e·w = μ, with each elastic inequality holding exactly."""
    quantity, sign, bound, price, primal, dual = bounds[:6]
    count = len(quantity)
    for k in range(count):
        gap = sign[k] * (v[quantity[k]] - bound[k])
        primal[k] = max(gap, push)
        if k < len(price):
            reach = mu / price[k]
            both = reach + reach * reach / (math.hypot(reach, gap / 2) + abs(gap) / 2)
            primal[k], primal[count + k] = both + max(gap, 0.0), both + max(-gap, 0.0)
            dual[count + k] = mu / primal[count + k]
        dual[k] = mu / primal[k]


@in_place
@subroutine
def multipliers(bounds: Inequalities, multiplier: Floats, stiffness: Floats) -> None:
    """Write each quantity's multiplier, -Σ sign · z, and its Σ σ."""
    quantity, sign, _, price, primal, dual = bounds[:6]
    count, own = len(quantity), bounds.stiffness
    for k in range(len(multiplier)):
        multiplier[k] = stiffness[k] = 0.0
    for k in range(len(price)):
        z, w = dual[k], dual[count + k]
        own[k] = z * w / (primal[k] * w + primal[count + k] * z)
    for k in range(len(price), count):
        own[k] = dual[k] / primal[k]
    for k in range(count):
        multiplier[quantity[k]] -= sign[k] * dual[k]
        stiffness[quantity[k]] += own[k]


@in_place
@subroutine
def residuals(bounds: Inequalities, v: Floats, length: float) -> tuple[float, float]:
    """Return the sum and the largest of the inequalities' residuals, `length` along the step."""
    quantity, sign, bound, price, primal = bounds[:5]
    count, step, total, largest = len(quantity), bounds.primal_step, 0.0, 0.0
    for k in range(count):
        residual = sign[k] * (v[quantity[k]] - bound[k]) - primal[k]
        if k < len(price):
            residual += primal[count + k]
        if length:
            residual -= length * (step[k] - step[count + k] if k < len(price) else step[k])
        total, largest = total + abs(residual), max(largest, abs(residual))
    return total, largest


@in_place
@subroutine
def condense(bounds: Inequalities, v: Floats, pull: Floats) -> None:
    """Write each quantity's Σ sign · q, and keep each q in `dual_step`."""
    quantity, sign, bound, price, _, dual, _, q, target, stiffness = bounds
    count = len(quantity)
    for k in range(len(pull)):
        pull[k] = 0.0
    for k in range(len(dual)):
        q[k] = target[k] / dual[k]
    for k in range(len(price)):
        q[k] -= q[count + k]
    for k in range(count):
        q[k] = stiffness[k] * (q[k] - sign[k] * (v[quantity[k]] - bound[k]))
        pull[quantity[k]] += sign[k] * q[k]


@in_place
@subroutine
def expand(bounds: Inequalities, change: Floats) -> tuple[float, float]:
    """Find the pairs' steps from the quantities'. Return the longest primal and dual lengths."""
    quantity, sign, _, price, primal, dual, primal_step, dual_step, target, stiffness = bounds
    count = len(quantity)
    for k in range(count):
        dual_step[k] -= stiffness[k] * sign[k] * change[quantity[k]]
    for k in range(len(price)):
        dual_step[count + k] = -dual_step[k]
    for k in range(len(dual)):
        primal_step[k] = (target[k] - primal[k] * dual_step[k]) / dual[k] - primal[k]
    longest_primal = longest_dual = 1e3
    for k in range(len(dual)):
        if primal[k] + longest_primal * primal_step[k] < 0:
            longest_primal = -primal[k] / primal_step[k]
        if dual[k] + longest_dual * dual_step[k] < 0:
            longest_dual = -dual[k] / dual_step[k]
    return longest_primal, longest_dual


@in_place
@subroutine
def cost_change(bounds: Inequalities, mu: float, length: float) -> float:
    """Return the change in Σ price · e - μ · Σ log(s, e), `length` along the step."""
    primal, step, price = bounds.primal, bounds.primal_step, bounds.price
    change, product = 0.0, 1.0
    for k in range(len(price)):
        change += price[k] * length * step[len(bounds.quantity) + k]
    for k in range(len(primal)):
        product *= 1 + length * step[k] / primal[k]
        if not 1e-100 < product < 1e100:
            change, product = change - mu * math.log(product), 1.0
    return change - mu * math.log(product)
