"""Hours to trace, and answers that do not come from the continuation."""

import itertools
from functools import cache

import numpy as np

from rvsim.flow.continuation import trace
from rvsim.flow.curve import Curve
from rvsim.flow.growth import growth_of
from rvsim.flow.margins import NO_MARGINS
from rvsim.flow.power_flow import PowerFlow
from rvsim.grid.injections import at_factor
from rvsim.grid.moment import Moment
from rvsim.inputs.grids import read_grid
from rvsim.methods.benders_reserve.cases import initial_case
from rvsim.methods.benders_reserve.cut import benders_cut
from rvsim.methods.benders_reserve.master import master
from rvsim.methods.benders_reserve.scoring import Candidate
from rvsim.methods.benders_reserve.search import DirectSearch, scores, subproblem
from rvsim.methods.benders_reserve.settings import Settings
from rvsim.scheduling.batching import together
from rvsim.scheduling.pool import LocalPool, SolverCache

case = cache(lambda name: read_grid(f"matpower:{name}"))


def collapse_at(network, injections, setting, q_limits=True, in_full=False):
    flow = PowerFlow(network).solve(injections, setting, None, q_limits)
    curve = Curve(network, injections, setting, growth_of(network, injections, flow))
    return trace(curve, flow, q_limits, in_full)


def last_solved(solve, stride=0.05, precision=1e-6):
    """The largest margin at which `solve(margin, start)` has a solution, in ever shorter steps."""
    margin, start = 0.0, solve(0.0, None).start
    while stride > precision:
        flow = solve(margin + stride, start)
        if flow.converged:
            margin, start = margin + stride, flow.start
        else:
            stride /= 2
    return margin


def first_subproblems(system, factor):
    """A workbench, the first subproblem, its cut, and the subproblem that the cut leads to."""
    solvers, hour = SolverCache(system), Moment(at_factor(system.grid, factor))
    ranges = (system.low, system.high)
    hourly, setting = initial_case(solvers, hour, system.initial, ranges, NO_MARGINS, Settings())
    point = master(solvers, hourly, Candidate(setting), system.positions(setting), ())
    first = subproblem(solvers, hourly, point)
    found = searched(solvers, first)[1]
    cut = benders_cut(solvers, first, found, system.first, system.last)
    return (
        solvers,
        first,
        cut,
        subproblem(solvers, hourly, master(solvers, hourly, point, found, [cut])),
    )


def searched(solvers, sub):
    """The direct search and its answer."""
    system = solvers.system
    search = DirectSearch(sub, system.first, system.last)
    return search, *together(LocalPool(system), [search.run(system.positions(sub.setting))])


def every_setting(solvers, sub):
    """All positions that are within the limits, and their Q_RS."""
    system = solvers.system
    every = np.array(list(itertools.product(*map(range, system.first, system.last + 1))))
    outside, minus_mvar = np.array(scores(solvers, sub, every)).T
    within = outside.round(5) == 0
    return every[within], -minus_mvar[within]
