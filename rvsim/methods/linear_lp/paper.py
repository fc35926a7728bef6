"""The published iteration: the Q-V model, its gradient and its tie-line rule, every step taken."""

from dataclasses import replace

import numpy as np

from rvsim.arrays import Floats
from rvsim.methods.linear_lp import costs
from rvsim.methods.linear_lp.blocks import Blocks
from rvsim.methods.linear_lp.coordinator import SlpSteps
from rvsim.methods.linear_lp.slp import Slp, SlpResult, SlpTask, run_slp
from rvsim.scheduling.pool import SolverCache

STEP_PU, DECAY = 0.05, 0.7
_LEAST_STEP_PU = 1e-5


def search(solvers: SolverCache, blocks: Blocks, task: SlpTask) -> SlpSteps[SlpResult]:
    return run_slp(solvers, blocks, task, _iterate)


def _iterate(slp: Slp, task: SlpTask) -> SlpSteps[None]:
    step_pu, basic = task.step_pu, ~slp.point.free
    for _ in range(task.iterations):
        if step_pu < _LEAST_STEP_PU or slp.singular:
            return
        before, nothing = slp.point, np.zeros(len(basic))
        reach = _reach(slp, step_pu)
        bounds = costs.step_bounds(before, nothing, np.array([-reach, reach]), 0.0, slp.price)
        priced = costs.with_objective(slp.system, slp.case.goal, before, bounds, _gradient(slp))
        move = yield from slp.propose(priced, nothing, 1.0, basic, slp.price)
        slp.record((yield from slp.correct(replace(move, change=move.proposed.x))))
        step_pu, basic = step_pu * task.decay, move.proposed.basic
        change_mw = abs(slp.point.cost_mw - before.cost_mw)
        converged = slp.point is not before and change_mw < slp.tolerance * before.cost_mw
        if converged and slp.point.feasible:
            return
    slp.cut_short = task.iterations > 0


def _gradient(slp: Slp) -> Floats:
    """Return the paper's gradient (16), zero at generators. MW controls get their true slope."""
    gradient, power = slp.slopes.direct.copy(), slp.system.part["p"]
    gradient[slp.system.vm_buses] = 0.0
    gradient[slp.size :][power] = slp.slopes.reduced[slp.size :][power]
    return gradient


def _reach(slp: Slp, step_pu: float) -> Floats:
    """Return the step limits. Reactive power may change by the equivalent of 1 pu of voltage."""
    reactive = np.isin(slp.system.kinds, ("shunt", "vm", "q"))
    steps = np.append(np.full(slp.size, step_pu), np.where(reactive, 1.0, step_pu))
    return steps * slp.point.stiffness
