"""Choosing the sizes that serve every operating mode.

Banks are switched mode by mode, so a site needs the most that any mode uses there.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rvsim.arrays import Floats
from rvsim.methods.linear_lp.iterate import LpObjective
from rvsim.scenario.siting import SitingTable
from rvsim.studies.siting.operation import ModeOperator, Operation

STAGES = 4
_SWEEPS = 2
_FRUITLESS_CLOSINGS = 4


@dataclass(frozen=True, eq=False)
class Design:
    """The compensation to install, and how each mode operates it."""

    mvar: Floats  # by candidate
    operations: list[Operation]  # by mode
    unaffordable: list[int]  # the modes that more investment would serve


class Sizer:
    """A search for the least compensation that serves every mode."""

    def __init__(self, operator: ModeOperator, table: SitingTable) -> None:
        self._operator, self._table = operator, table
        self._anywhere = np.full(len(operator.buses), table.max_mvar)
        self._least = LpObjective.of("compensation", 1.0)
        self._unit_mvar = 10 ** (np.floor(np.log10(table.max_mvar)) - 3)

    def cost(self, mvar: Floats) -> float:
        table = self._table
        return float(table.site_cost * np.count_nonzero(mvar) + table.cost_per_mvar * mvar.sum())

    def fitness(self, design: Design, goal: LpObjective | None) -> float:
        """Return minus the objective, which is the cost if there is no goal, and else in MW."""
        if goal is None:
            return 0.0 - self.cost(design.mvar)
        points = [o.outcome.point for o in design.operations if o.outcome.point]
        loss_mw = float(np.mean([point.loss_mw for point in points])) if points else 0.0
        per_mvar = self._table.cost_per_mvar
        mvar = self.cost(design.mvar) / per_mvar if per_mvar else float(design.mvar.sum())
        return -(loss_mw + goal.mw_per_mvar * mvar)

    def design(
        self, starts: list[Operation], goal: LpObjective | None, done: Callable[[int], None]
    ) -> Design:
        """Size the banks to meet the limits, then spend what is left on the goal, if any."""
        alone = self._operator.operate(starts, self._least, self._anywhere)
        done(1)
        wanted = [k for k, operation in enumerate(alone) if operation.served]
        wanted.sort(key=lambda k: self.cost(alone[k].mvar))
        unaffordable: list[int] = []
        shared = self._shared([alone[k] for k in wanted])
        while self.cost(self._sizes(shared)) > self._table.investment:
            unaffordable.append(wanted.pop())
            shared = self._shared([alone[k] for k in wanted])
        done(2)
        served = dict(zip(wanted, shared, strict=True))
        operations = [served.get(k, operation) for k, operation in enumerate(alone)]
        design = self._operated(Design(self._sizes(shared), operations, unaffordable))
        done(3)
        if goal is not None:
            options = [design, *map(self._operated, self._extended(design, goal))]
            design = max(
                options, key=lambda d: (sum(o.served for o in d.operations), self.fitness(d, goal))
            )
        done(4)
        return design

    def _sizes(self, operations: list[Operation]) -> Floats:
        most = np.max([0 * self._anywhere, *(operation.mvar for operation in operations)], axis=0)
        rounded = np.round(np.ceil(most / self._unit_mvar - 1e-6) * self._unit_mvar, 12)
        return np.clip(rounded, 0.0, self._table.max_mvar) + 0.0

    def _price(self, operations: list[Operation]) -> tuple[float, float]:
        sizes = self._sizes(operations)
        return self.cost(sizes), float(sizes.sum())

    def _shared(self, operations: list[Operation]) -> list[Operation]:
        """Solve each mode again with the banks that the other modes need free of charge."""
        if not self._operator.solver.refined:
            return operations
        for _ in range(_SWEEPS if len(operations) > 1 else 0):
            for k in range(len(operations)):
                others_mvar = self._sizes(operations[:k] + operations[k + 1 :])
                operations = self._cheaper(operations, [k], self._anywhere, others_mvar)
        return self._with_fewer_sites(operations) if self._table.site_cost else operations

    def _with_fewer_sites(self, operations: list[Operation]) -> list[Operation]:
        """Try closing each site, smallest first, since an LP cannot price a site's fixed cost."""
        kept: set[int] = set()
        while len(kept) < _FRUITLESS_CLOSINGS:
            sizes = self._sizes(operations)
            sites = [int(k) for k in np.argsort(sizes, kind="stable") if sizes[k] and k not in kept]
            if not sites:
                break
            most_mvar = np.where(sizes > 0, self._anywhere, 0.0)
            most_mvar[sites[0]] = 0.0
            users = [k for k, operation in enumerate(operations) if operation.mvar[sites[0]]]
            before, operations = operations, self._cheaper(operations, users, most_mvar, sizes)
            if operations is before:
                kept.add(sites[0])
        return operations

    def _cheaper(
        self, operations: list[Operation], modes: list[int], most_mvar: Floats, free_mvar: Floats
    ) -> list[Operation]:
        """Solve these modes again; return the new list if it costs less, and else the same one."""
        if all((operations[k].mvar <= np.minimum(most_mvar, free_mvar)).all() for k in modes):
            return operations
        starts = [operations[k] for k in modes]
        again = self._operator.operate(starts, self._least, most_mvar, free_mvar)
        changed = dict(zip(modes, again, strict=True))
        trial = [changed.get(k, operation) for k, operation in enumerate(operations)]
        better = all(o.served for o in again) and self._price(trial) < self._price(operations)
        return trial if better else operations

    def _operated(self, design: Design) -> Design:
        """Run every mode at least loss with what is built, unless that breaks a limit."""
        again = self._operator.operate(design.operations, LpObjective(), design.mvar)
        operations = [
            old if old.served and not new.served and (old.mvar <= design.mvar + 1e-6).all() else new
            for old, new in zip(design.operations, again, strict=True)
        ]
        return Design(design.mvar, operations, design.unaffordable)

    def _extended(self, design: Design, goal: LpObjective) -> list[Design]:
        """Return designs that add the goal's largest extra banks, cut down to the investment."""
        table, options = self._table, []
        unlimited = self._operator.operate(design.operations, goal, self._anywhere, design.mvar)
        more_mvar = np.maximum(self._sizes([o for o in unlimited if o.served]) - design.mvar, 0)
        order = np.argsort(-more_mvar, kind="stable")[: np.count_nonzero(more_mvar)]
        counts = np.unique(np.rint(np.geomspace(1, max(len(order), 1), 12)).astype(int))
        for count in counts[counts <= len(order)]:
            chosen = np.where(np.isin(np.arange(len(more_mvar)), order[:count]), more_mvar, 0.0)
            price = table.cost_per_mvar * chosen.sum()
            left = table.investment - (self.cost(design.mvar + chosen) - price)
            if left < 0:
                break
            share = left / price if price > left else 1.0
            added = np.floor(share * chosen / self._unit_mvar + 1e-9) * self._unit_mvar
            mvar = np.round(design.mvar + added, 12)
            options.append(Design(mvar, design.operations, design.unaffordable))
        return options
