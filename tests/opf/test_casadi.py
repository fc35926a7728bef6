"""casadi's Ipopt against cyipopt's."""

import signal
from dataclasses import replace

import cyipopt
import pytest

from rvsim.grid.injections import at_factor
from rvsim.grid.moment import Moment
from rvsim.inputs.scenario import load_study
from rvsim.opf import casadi_ipopt, ipopt
from rvsim.opf.ipopt_form import Form
from rvsim.opf.problem import Problem
from rvsim.opf.solver import Opf
from rvsim.scheduling.pool import SolverCache


def solve_twice(monkeypatch, binding, factor):
    """A cold solve and a warm one."""
    monkeypatch.setattr(ipopt, "IpoptProblem", binding)
    system = load_study("ieee30").system
    opf = Opf(SolverCache(system).flow(), "ipopt")
    cold = opf.solve(Problem(Moment(at_factor(system.grid, factor)), system.low, system.high))
    later = Problem(Moment(at_factor(system.grid, factor * 0.95)), system.low, system.high)
    return cold, opf.solve(replace(later, start=cold.start))


@pytest.mark.parametrize(("factor", "feasible"), [(0.8, True), (1.7, False)])
def test_both_bindings_find_the_same_optimum(monkeypatch, capfd, factor, feasible):
    theirs = solve_twice(monkeypatch, cyipopt.Problem, factor)
    ours = solve_twice(monkeypatch, casadi_ipopt.Problem, factor)
    assert ours[0].solved and ours[0].feasible == feasible
    assert [s.cost_mw for s in ours] == pytest.approx([s.cost_mw for s in theirs], rel=1e-6)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_or_ctrl_c_in_a_callback_reaches_the_caller(monkeypatch, error):
    plain = Form.hessian

    def hessian(*arguments):
        if error is not KeyboardInterrupt:
            raise error
        signal.raise_signal(signal.SIGINT)
        return plain(*arguments)

    monkeypatch.setattr(Form, "hessian", hessian)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(error):
            solve_twice(monkeypatch, casadi_ipopt.Problem, 0.8)
    finally:
        signal.signal(signal.SIGINT, before)
