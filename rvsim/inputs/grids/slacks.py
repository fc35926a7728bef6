"""Choose the slacks of a grid whose format need not name them."""

import math
from collections import defaultdict
from collections.abc import Container, Mapping

from scipy.cluster.hierarchy import DisjointSet

from rvsim.inputs.grids.parts import Generator, GridParts


def choose_slacks(
    parts: GridParts, priorities: Mapping[int, float], references: Container[int]
) -> None:
    """Give each island a slack: its unit of first priority, or else one at a reference bus, an
    external network, or the largest unit that holds a voltage.

    `priorities` is by generator, and 1 comes first. External networks that share the first
    priority are all slacks.
    """
    islands = DisjointSet(range(len(parts.buses)))
    for branch in parts.branches:
        if branch.in_service:
            islands.merge(branch.from_bus, branch.to_bus)
    ranked = defaultdict[int, list[tuple[tuple[float, ...], Generator]]](list)
    for k, unit in enumerate(parts.generators):
        priority = priorities.get(k) or math.inf
        eligible = priority < math.inf or unit.held or (unit.regulates and unit.kind != "svc")
        if unit.in_service and eligible:
            elsewhere = unit.bus not in references
            rank = (priority, elsewhere, not unit.held, bool(unit.kind), -unit.p_mw)
            ranked[islands[unit.bus]].append((rank, unit))
    for candidates in ranked.values():
        (priority, *_), first = min(candidates, key=lambda candidate: candidate[0])
        if priority == math.inf and first.bus not in references:
            _notice(parts, first, "it is taken as the slack, since the model names none")
        _make_slack(parts, first)
        for rank, unit in candidates:
            if unit.bus == first.bus or not rank[0] == priority < math.inf:
                continue
            if unit.held and unit.regulates:
                unit.slack = True
                _notice(parts, unit, "it shares the first reference priority, and is a slack too")
            else:
                _notice(parts, unit, "it shares the first reference priority, but keeps its MW")


def _make_slack(parts: GridParts, unit: Generator) -> None:
    if not unit.regulates:
        partners = [u for u in parts.generators if u.bus == unit.bus and u.regulates]
        partners = [partner for partner in partners if partner.in_service]
        unit.vm_pu = partners[-1].vm_pu if partners else parts.buses[unit.bus].vm_start_pu
        unit.regulated_bus = partners[-1].regulated_bus if partners else None
    unit.slack = unit.regulates = True


def _notice(parts: GridParts, unit: Generator, what: str) -> None:
    parts.findings.notice(f"generator {unit.name or unit.site!r}", what)
