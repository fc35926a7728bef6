"""What an investment can build. A *plan* is a whole number of size steps at each candidate."""

from dataclasses import dataclass

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.scenario.siting import SitingTable


def price(table: SitingTable, mvar: Floats) -> Floats:
    """Return the cost of plans (eq. 18). The last axis of `mvar` runs over buses."""
    sites = np.count_nonzero(mvar, axis=-1)
    return np.round(table.site_cost * sites + table.cost_per_mvar * mvar.sum(axis=-1), 9)


@dataclass(frozen=True, eq=False)
class Plans:
    """The set of affordable plans, and their encoding as genes."""

    table: SitingTable
    size: int  # of candidates
    step_mvar: float

    @property
    def most(self) -> int:
        """The most size steps at one site."""
        return int(self.table.max_mvar / self.step_mvar + 1e-9)

    def mvar(self, plans: Ints) -> Floats:
        return np.round(plans * self.step_mvar, 9)

    def price(self, plans: Ints) -> Floats:
        return price(self.table, self.mvar(plans))

    def affordable(self, plans: Ints) -> Bools:
        sized = ((plans >= 0) & (plans <= self.most)).all(axis=-1)
        return sized & (self.price(plans) <= self.table.investment)

    def steps_for(self, sites: int) -> int:
        """Return how many size steps the investment buys once `sites` sites are paid for."""
        left = round(self.table.investment - self.table.site_cost * sites, 10)
        step_cost = self.table.cost_per_mvar * self.step_mvar
        if left < 0 or not step_cost:
            return 0 if left < 0 else self.most * sites
        return int(min((left + 1e-10) / step_cost, self.most * sites))

    @property
    def most_sites(self) -> int:
        return sum(self.steps_for(sites) >= sites for sites in range(1, self.size + 1))

    def fitted(self, plan: Ints, grow: bool = False) -> Ints:
        """Return the plan shrunk in proportion to fit the investment, or grown to use it all."""
        sited = plan > 0
        spare, room = (plan - 1) * sited, self.steps_for(int(sited.sum())) - int(sited.sum())
        if spare.sum() <= room and not grow:
            return plan
        total = np.cumsum(spare) * max(room, 0) // max(spare.sum(), 1)
        return np.minimum(np.diff(total, prepend=0) + sited, self.most)

    # The genes of eq. 19, candidate by candidate so that crossover keeps a site with its size:
    # whether to build, then the steps less one. A site that is off keeps its size.

    @property
    def counts(self) -> Ints:
        return np.tile([2, self.most], self.size)

    @staticmethod
    def of(genes: Ints) -> Ints:
        return genes[:, ::2] * (genes[:, 1::2] + 1)

    @staticmethod
    def written(plans: Ints, genes: Ints) -> Ints:
        genes = genes.copy()
        genes[:, ::2], genes[:, 1::2] = plans > 0, np.where(plans > 0, plans - 1, genes[:, 1::2])
        return genes

    def repair(self, genes: Ints, random: np.random.Generator) -> Ints:
        """Fit genes to the investment: drop the sites that it cannot pay for, shrink the rest."""
        plans = self.of(genes)
        too_costly, most_sites = np.flatnonzero(~self.affordable(plans)), self.most_sites
        for k in too_costly:
            plans[k, random.permutation(np.flatnonzero(plans[k]))[most_sites:]] = 0
            plans[k] = self.fitted(plans[k])
        return self.written(plans, genes)

    def first_generation(self, known: Ints, count: int, random: np.random.Generator) -> Ints:
        """Return the `known` plans, then random ones, with every number of sites as likely."""
        genes = random.integers(0, self.counts, (count, 2 * self.size))
        sites = random.integers(1, self.most_sites + 1, (count, 1))
        genes[:, ::2] = random.random((count, self.size)).argsort(axis=1) < sites
        known = known[: count // 2]
        genes[: len(known)] = self.written(known, genes[: len(known)])
        return self.repair(genes, random)
