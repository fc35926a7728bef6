"""The published iteration: the Q-V model, its gradient and its tie-line rule, every step taken."""

from dataclasses import replace

import numpy as np

from rvsim.arrays import Floats
from rvsim.methods.linear_lp import costs
from rvsim.methods.linear_lp.blocks import Blocks
from rvsim.methods.linear_lp.lockstep import Search
from rvsim.methods.linear_lp.walk import Job, Outcome, Walk, walked
from rvsim.scheduling.pool import Workbench

STEP_PU, DECAY = 0.05, 0.7
_LEAST_STEP_PU = 1e-5


def search(bench: Workbench, blocks: Blocks, job: Job) -> Search[Outcome]:
    return walked(bench, blocks, job, _iterate)


def _iterate(walk: Walk, job: Job) -> Search[None]:
    step_pu, basic = job.step_pu, ~walk.point.free
    for _ in range(job.iterations):
        if step_pu < _LEAST_STEP_PU or walk.singular:
            return
        before, nothing = walk.point, np.zeros(len(basic))
        reach = _reach(walk, step_pu)
        bounds = costs.bounded(before, nothing, np.array([-reach, reach]), 0.0, walk.price)
        priced = costs.towards(walk.system, walk.case.goal, before, bounds, _gradient(walk))
        move = yield from walk.propose(priced, nothing, 1.0, basic, walk.price)
        walk.record((yield from walk.tried(replace(move, change=move.proposed.x))))
        step_pu, basic = step_pu * job.decay, move.proposed.basic
        change_mw = abs(walk.point.cost_mw - before.cost_mw)
        settled = walk.point is not before and change_mw < walk.tolerance * before.cost_mw
        if settled and walk.point.feasible:
            return


def _gradient(walk: Walk) -> Floats:
    """(16), and nothing at generators. The paper has no MW controls: they get their true slope."""
    gradient, power = walk.slopes.direct.copy(), walk.system.part["p"]
    gradient[walk.system.vm_buses] = 0.0
    gradient[walk.size :][power] = walk.slopes.reduced[walk.size :][power]
    return gradient


def _reach(walk: Walk, step_pu: float) -> Floats:
    """Reactive power has no step limit: it may do the work of a whole per unit of voltage."""
    reactive = np.isin(walk.system.kinds, ("shunt", "vm", "q"))
    steps = np.append(np.full(walk.size, step_pu), np.where(reactive, 1.0, step_pu))
    return steps * walk.point.stiffness
