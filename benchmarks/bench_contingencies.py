"""A full N-1 of branch outages, against pypowsybl's, lightsim2grid's and pandapower's."""

import statistics
from collections.abc import Callable

import numpy as np
import pandapower as pp
import pypowsybl
from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
from lightsim2grid.network import init_from_pandapower
from pandapower.contingency import run_contingency

from benchmarks.harness import report, seconds
from benchmarks.peers import network
from rvsim.flow.outages import try_outages
from rvsim.grid.outage_lists import branch_outages
from rvsim.grid.system import System
from rvsim.inputs.grids import read_grid
from rvsim.scheduling.pool import LocalPool, SolverCache
from rvsim.studies.contingencies import ContingencyOptions, contingency_figures
from rvsim.studies.outage_cases import as_in_file

Work = Callable[[], object]


def ours(name: str, q_limits: bool) -> Work:
    """From the grid to the ranked study, with no solver kept from the time before."""
    system, options = System(read_grid(f"matpower:{name}")), ContingencyOptions(q_limits)
    return lambda: contingency_figures(as_in_file(system), LocalPool(system), options)


def our_flows(name: str) -> Work:
    """As lightsim2grid is timed: from a solved base case, with no ranking. Limits are checked."""
    solvers = SolverCache(system := System(read_grid(f"matpower:{name}")))
    point = as_in_file(system).point.with_start(solvers, q_limits=False)
    trial = point.trial(branch_outages(system.grid).values(), q_limits=False, keep_states=False)
    return lambda: try_outages(solvers, trial)


def powsybl() -> Work:
    """OpenLoadFlow's security analysis of its own IEEE 118: one slack, and reactive limits."""
    grid, analysis = pypowsybl.network.create_ieee118(), pypowsybl.security.create_analysis()
    analysis.add_single_element_contingencies(grid.get_branches().index.tolist())
    parameters = pypowsybl.loadflow.Parameters(distributed_slack=False, use_reactive_limits=True)
    results = analysis.run_ac(grid, parameters).post_contingency_results.values()
    assert [result.status.name for result in results] == ["CONVERGED"] * 186
    return lambda: analysis.run_ac(grid, parameters)


def lightsim(name: str) -> Work:
    """Bare flows. It leaves out the outages that cut buses off."""
    model = init_from_pandapower(net := network(name))
    start = model.ac_pf(np.ones(len(net.bus), complex), 20, 1e-8)
    assert len(start), "lightsim2grid did not solve the base case"

    def study() -> None:
        analysis = ContingencyAnalysisCPP(model)
        analysis.add_all_n1()
        analysis.compute(start, 20, 1e-8)
        analysis.compute_flows()

    return study


def pandapower() -> Work:
    """Each outage starts from the intact solution: `init="results"` fails after an island."""
    net = network("case118")
    cases = {kind: {"index": net[kind].index.to_numpy()} for kind in ("line", "trafo")}
    options = {"enforce_q_lims": True, "numba": True, "lightsim2grid": False}
    pp.runpp(net, **options)
    options |= {
        "init_vm_pu": net.res_bus.vm_pu.copy(),
        "init_va_degree": net.res_bus.va_degree.copy(),
    }
    return lambda: run_contingency(net, cases, options, options)


def race(what: str, own: Work, peer: Work, turns: int, at_least: float) -> None:
    """Time both by turns, so that a busy machine slows them alike."""
    own()
    times = [[seconds(work, 1, warm_up=False) for work in (own, peer)] for _ in range(turns)]
    ours_s, theirs_s = map(statistics.median, zip(*times, strict=True))
    detail = f"{1e3 * ours_s:,.1f} ms against {1e3 * theirs_s:,.1f} ms"
    report(f"N-1 of {what}", theirs_s / ours_s, detail, at_least=at_least)


def contingencies() -> None:
    limited, what = ours("case118", True), "IEEE 118 with reactive limits: times faster than"
    race(f"{what} pypowsybl's", limited, powsybl(), 11, 10)
    race(f"{what} pandapower's", limited, pandapower(), 1, 30)
    for name, turns in (("case118", 31), ("case1354pegase", 3)):
        what = f"{name} without limits: times faster than lightsim2grid's"
        race(f"{what}, flows alone", our_flows(name), peer := lightsim(name), turns, 1)
        race(f"{what}, the whole study", ours(name, False), peer, turns, 1)


if __name__ == "__main__":
    contingencies()
