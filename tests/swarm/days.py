"""Requests for the optimiser, built without the loop."""

import numpy as np

from rvsim.grid.injections import at_factor
from rvsim.methods.allowance import Allowance
from rvsim.methods.pool import LocalPool
from rvsim.methods.protocol import Context, Hour, Request
from rvsim.methods.swarm.optimiser import Optimiser
from rvsim.methods.swarm.settings import Settings


def allowance(positions, hours, per_day=8, count="steps", cyclic=True, **more):
    """Every figure by device may be given as one number for all."""
    each = {"remaining": per_day, "per_day": per_day, "wait_hours": 0, "gap_hours": 1}
    new_day = np.arange(hours) == more.pop("midnight", -1)
    arrays = {key: np.full(len(positions), value) for key, value in (each | more).items()}
    return Allowance(np.array(positions), new_day=new_day, count=count, cyclic=cyclic, **arrays)


def request(system, factors, **budget):
    hours = tuple(Hour(k, at_factor(system.grid, factor)) for k, factor in enumerate(factors))
    left = allowance(system.positions(system.initial), len(hours), **budget)
    return Request(hours, system.initial, np.zeros(len(system.ids), bool), left, 0.0, False)


def day_of(study):
    """A scenario's own first day."""
    factors = study.profile.load_factors(study.system.grid, study.profile.actual_rows(0, 24))
    budget = study.budget
    return request(
        study.system, factors, per_day=budget.per_day, count=budget.count, cyclic=budget.cyclic
    )


def context(system, variant="paper", seed=0, pool=None, **settings):
    return Context(system, pool or LocalPool(system), Settings(**settings), variant, seed)


def plan(system, asked, **options):
    return Optimiser(context(system, **options)).plan(asked)
