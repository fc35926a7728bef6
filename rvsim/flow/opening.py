"""Opening one branch without building its network again, where that cuts no bus off."""

from copy import copy
from dataclasses import replace

import numpy as np

from rvsim.arrays import Bools
from rvsim.flow.power_flow import PowerFlow
from rvsim.grid.network import Network


def bridges(network: Network) -> Bools:
    """By branch: whether it is live and on no loop (Tarjan's depth-first search)."""
    branches = network.grid.branches
    arms: list[list[tuple[int, int]]] = [[] for _ in range(network.size)]
    for k in np.flatnonzero(network.live_branches).tolist():
        f, t = int(branches.from_bus[k]), int(branches.to_bus[k])
        arms[f].append((t, k))
        arms[t].append((f, k))
    found, depth, highest = np.zeros(len(branches), bool), dict[int, int](), dict[int, int]()
    for root in range(network.size):
        path = [] if root in depth else [(root, -1)]
        while path:
            bus, came_by = path[-1]
            highest.setdefault(bus, depth.setdefault(bus, len(path)))
            if arms[bus]:
                other, k = arms[bus].pop()
                if other not in depth:
                    path.append((other, k))
                elif k != came_by:
                    highest[bus] = min(highest[bus], depth[other])
                continue
            path.pop()
            if path:
                found[came_by] = highest[bus] == depth[bus]
                highest[path[-1][0]] = min(highest[path[-1][0]], highest[bus])
    return found


def variant(power: PowerFlow) -> PowerFlow:
    """Return a power flow on a copy of the network, whose attributes may be replaced until its
    first solve."""
    return PowerFlow(copy(power.network))


def opened(power: PowerFlow, branch: int) -> PowerFlow:
    """`branch` must be no bridge. Its admittances become zeros, and all else stays."""
    changed = variant(power)
    network = changed.network
    closed = np.arange(len(network.live_branches)) != branch
    network.outages = replace(network.outages, branches=network.outages.branches | {branch})
    network.live_branches, network.rated = network.live_branches & closed, network.rated & closed
    network.unit_branch_pu = network.unit_branch_pu * closed
    network.outer_pu = network.outer_pu * closed
    return changed
