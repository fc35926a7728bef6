"""The figures in docs/methods/benders-reserve.md."""

import numpy as np

from benchmarks.harness import report
from rvsim.flow.stability import reserves_of
from rvsim.grid.moment import Moment
from rvsim.inputs.scenario import load_study
from rvsim.methods.benders_reserve.optimiser import Optimiser
from rvsim.methods.benders_reserve.settings import Settings
from rvsim.opf.problem import Problem
from rvsim.scheduling.pool import LocalPool, SolverCache
from rvsim.scheduling.protocol import Context
from tests.benders_reserve.curves import collapse_at, every_setting, first_subproblems, searched
from tests.studies import day_request

PLANS = {
    "paper": ("paper", {}),
    "undecomposed": ("paper", {"decompose": False}),
    "refined": ("refined", {}),
}
MORE_PLANS = {
    "required 0.58": ("refined", {"required_margin": 0.58}),
    "paper, paper's growth": ("paper", {"growth": "reserve"}),
    "undecomposed, paper's growth": ("paper", {"growth": "reserve", "decompose": False}),
}


def peak(name: str, plans: dict) -> None:
    study = load_study(name)
    system, request = study.system, day_request(study, [1.0])
    bench, injections = SolverCache(system), request.hours[0].injections

    def row(title: str, setting: np.ndarray, figures: dict) -> None:
        banks = setting[system.part["shunt"]][:3].round().tolist()
        detail = "Q_RS {reserve_mvar:.0f} Mvar, loss {loss_mw:.2f} MW".format(**figures)
        detail += f", banks {banks}, limited {figures['limited'][:10]}" if name == "ieee39" else ""
        report(
            f"`{name}` margin, {title}",
            figures["load_margin"],
            f"{figures['load_margin']:.4f}, {detail}",
        )

    thrifty = bench.opf().solve(Problem(Moment(injections), system.low, system.high)).setting
    for title, setting in (("as shipped", system.initial), ("least loss", thrifty)):
        collapse = collapse_at(bench.flow().network, injections, setting)
        figures = {
            "load_margin": collapse.margin,
            "reserve_mvar": reserves_of(collapse).system_mvar,
            "loss_mw": bench.flow().solve(injections, setting).loss_mw,
            "limited": system.grid.buses.number[collapse.at_limit > 0].tolist(),
        }
        row(title, setting, figures)
    for title, (variant, settings) in plans.items():
        context = Context(system, LocalPool(system), Settings(**settings), variant)
        plan = Optimiser(context).plan(request)
        if title == "paper, paper's growth":
            row("as shipped, paper's growth", system.initial, plan.story["before"])
        row(title, plan.settings[0], plan.story["after"])


def bank_search() -> None:
    system, gaps_mvar, tried = load_study("ieee39").system, [], []
    for factor in (1.0, 0.95, 0.9, 0.8, 0.7, 0.62):
        bench, first, _, second = first_subproblems(system, factor)
        for sub in (first, second):
            search, found = searched(bench, sub)
            gaps_mvar.append(every_setting(bench, sub)[1].max() - search.reserve_mvar(found))
            tried.append(len(search.scored))
    detail = f"{len(tried)} subproblems, {min(tried)} to {max(tried)} of 729 settings tried"
    report("Bank search, worst gap to exhaustive (Mvar)", max(gaps_mvar), detail, at_most=1e-6)


if __name__ == "__main__":
    peak("ieee39", PLANS | MORE_PLANS)
    peak("ieee30", PLANS)
    peak("ieee118", PLANS)
    bank_search()
