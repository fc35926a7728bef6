"""Requests and plans, without the loop."""

from dataclasses import replace

import numpy as np

from rvsim.methods.int_pso.optimiser import Optimiser
from rvsim.methods.int_pso.scoring import Scorer
from rvsim.methods.int_pso.settings import Settings
from rvsim.scheduling.allowance import Allowance
from rvsim.scheduling.horizon import Horizon
from rvsim.scheduling.pool import LocalPool
from rvsim.scheduling.protocol import Context
from tests.studies import day_request

QUICK = {"particles": 12, "iterations": 6}


def allowance(positions, hours, per_day=8, count="steps", cyclic=True, midnight=-1, **more):
    """Every figure by device may be given as one number for all."""
    each = {"remaining": per_day, "per_day": per_day, "wait_hours": 0, "gap_hours": 1} | more
    arrays = {key: np.full(len(positions), value) for key, value in each.items()}
    new_day = np.arange(hours) == midnight
    return Allowance(np.array(positions), new_day=new_day, count=count, cyclic=cyclic, **arrays)


def request(study, factors=None, **budget):
    """The study's own day and budget, unless others are given."""
    factors = study.profile.actual[:, 0] if factors is None else factors
    asked = day_request(study, factors)
    if not budget:
        return asked
    return replace(asked, allowance=allowance(asked.allowance.positions, len(factors), **budget))


def plan(study, asked=None, variant="paper", seed=0, pool=None, **settings):
    pool = pool or LocalPool(study.system)
    context = Context(study.system, pool, Settings(**settings), variant, seed)
    return Optimiser(context).plan(asked or request(study))


def scorer_at(study, asked, positions):
    """A scorer holding Ipopt's continuous controls for these positions, and its horizon."""
    pool = LocalPool(study.system)
    horizon = Horizon(pool, study.system, asked)
    scorer = Scorer(pool, horizon)
    scorer.hold(np.broadcast_to(positions, horizon.free.shape))
    return scorer, horizon
