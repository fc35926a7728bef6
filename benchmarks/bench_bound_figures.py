"""The bound's gap to the `three-stage` plan, and what each tightening gives at peak load."""

import tempfile
from dataclasses import replace

import numpy as np

from benchmarks.harness import report
from rvsim import api
from rvsim.flow.power_flow import PowerFlow
from rvsim.grid.injections import at_factor
from rvsim.grid.moment import Moment
from rvsim.grid.network import Network
from rvsim.inputs.scenario import load_study
from rvsim.opf.convex.hour import state_bound
from rvsim.opf.convex.relaxation import LOSS_MW, Relaxation, RelaxationOptions
from rvsim.opf.problem import Problem
from rvsim.opf.solver import Opf


def loss_bound_mw(system, options):
    relaxation = Relaxation(Network(system), at_factor(system.grid), options)
    return relaxation.prove(relaxation.cost(LOSS_MW)).bound


def with_fine_taps(system):
    """Ten steps for each, which is as good as a continuous ratio."""

    def fine(tap):
        old = tap.steps
        positions = {key: 10 * getattr(old, key) for key in ("first", "last", "initial")}
        return replace(tap, steps=replace(old, step=old.step / 10, **positions))

    return replace(system, taps=tuple(map(fine, system.taps)))


for name in ("ieee9", "ieee30", "ieee30-free", "ieee118", "pegase1354"):
    system = load_study(name).system
    engine, injections = PowerFlow(Network(system)), at_factor(system.grid)
    relaxed = Opf(engine).solve(Problem(Moment(injections), system.low, system.high))
    small = len(system.grid.buses) < 500
    bounds_mw = {
        "second-order cones": loss_bound_mw(system, RelaxationOptions(2, implied_currents=False)),
        "semidefinite": loss_bound_mw(system, RelaxationOptions(implied_currents=False)),
        "current limits": loss_bound_mw(system, RelaxationOptions()),
    }
    if small:
        bounds_mw["the same with fine taps"] = loss_bound_mw(
            with_fine_taps(system), RelaxationOptions()
        )
        bounds_mw["one round"] = state_bound(engine.network, injections, relaxed, 1).loss_mw
    gaps = 100 * (1 - np.array([*bounds_mw.values()]) / relaxed.loss_mw)
    detail = "; ".join(f"{what} {gap:.4f}" for what, gap in zip(bounds_mw, gaps, strict=True))
    report(f"`{name}` at peak: % below the relaxed loss", gaps.min(), detail)

for name, rounds, target in (
    *(("ieee9", 0, 0.1), ("ieee30", 0, 0.2), ("ieee57", 0, None)),
    *(("ieee118", 0, 3.5), ("ieee118", 1, 1.0)),
):
    with tempfile.TemporaryDirectory() as scratch:
        plan_mwh = api.plan(name, runtime="local", out=scratch).summary["loss_mwh"]
    bound_mwh = api.bound(name, tighten=rounds, runtime="ray" if rounds else "local").attrs[
        "bound_mwh"
    ]
    what = f"`{name}`, `--tighten {rounds}`: % below the `three-stage` plan"
    detail = f"{bound_mwh:,.3f} against {plan_mwh:,.3f} MWh"
    report(what, 100 * (1 - bound_mwh / plan_mwh), detail, at_most=target)
