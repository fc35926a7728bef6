"""pandapower as a peer, with numba and warm starts."""

import logging
import time
import warnings
from collections.abc import Callable, Sequence

import pandapower as pp
import pandapower.networks

from benchmarks.harness import seconds

warnings.simplefilter("ignore")
logging.getLogger("pandapower").setLevel(logging.ERROR)


def network(name: str):
    net = getattr(pandapower.networks, name)()
    if name == "case_ieee30":  # its copy has the reactive limits' signs flipped
        for units in (net.gen, net.ext_grid):
            units["min_q_mvar"], units["max_q_mvar"] = -units.max_q_mvar, -units.min_q_mvar
    return net


def follower(net) -> Callable[[float], None]:
    """Sets the loads and the scheduled generation to a factor of what they are now."""
    columns = [(net.load, "p_mw"), (net.load, "q_mvar"), (net.gen, "p_mw"), (net.sgen, "p_mw")]
    base = [table[column].to_numpy().copy() for table, column in columns]

    def follow(factor: float) -> None:
        for (table, column), values in zip(columns, base, strict=True):
            table[column] = values * factor

    return follow


def runpp_seconds(
    name: str, factors: Sequence[float], repeats: int = 3, lightsim: Sequence[bool] = (False, True)
) -> float:
    """For one hour with reactive limits: the quicker of its own solver and lightsim2grid's."""
    net = network(name)
    follow = follower(net)
    pp.runpp(net)

    def hours(on: bool) -> None:
        for factor in factors:
            follow(factor)
            pp.runpp(net, enforce_q_lims=True, numba=True, init="results", lightsim2grid=on)

    return min(seconds(lambda on=on: hours(on), repeats) for on in lightsim) / len(factors)


def runopp_seconds(name: str, factors: Sequence[float]) -> float:
    """For all the hours: least loss by generator voltages, from the quicker of two starts."""
    net = network(name)
    follow = follower(net)
    net.poly_cost = net.poly_cost.iloc[:0]
    pp.create_poly_cost(net, net.ext_grid.index[0], "ext_grid", 1.0)
    net.ext_grid["min_p_mw"], net.ext_grid["max_p_mw"] = -1e4, 1e4
    net.ext_grid["controllable"] = True
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 0.0  # no limit

    def hours(start: str, factors: Sequence[float]) -> float:
        began = time.perf_counter()
        for factor in factors:
            follow(factor)
            net.gen["min_p_mw"] = net.gen["max_p_mw"] = net.gen.p_mw
            pp.runopp(net, init=start, numba=True)
        return time.perf_counter() - began

    hours("pf", factors[:1])
    return hours(min(("pf", "results"), key=lambda start: hours(start, factors[:3])), factors)
