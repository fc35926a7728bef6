"""The power flows after many outages of one base case, in compiled code."""

from typing import Any

import numpy as np

from rvsim.arrays import Ints
from rvsim.flow.batch import TOLERANCE_PU, Base, BatchFlow, Flows
from rvsim.flow.newton import Newton
from rvsim.flow.outage_changes import Losses, changes_of
from rvsim.flow.outage_estimates import Starts
from rvsim.grid.network import Network
from rvsim.numerics.outage_flows import Changes, Tables, solve_outages
from rvsim.numerics.power_flow import Results

_STRAY_PU = 0.02


class OutageBatch(Newton):
    """Solves outages by changing one network's tables. Like `BatchFlow`, it tries one start."""

    def __init__(self, network: Network, base: Base, q_limits: bool) -> None:
        super().__init__(network)
        self._batch, self._base = BatchFlow(network), base
        self._dispatch = network.dispatch(base.injections, base.setting, q_limits=q_limits)
        cases = self._batch.cases([base], np.zeros(1, np.int64), None, q_limits=q_limits)
        self.base_solver = newton = self._batch.newton  # it is left at the base case's solution
        options = newton.options(TOLERANCE_PU, q_limits, True)
        self._solved = newton.solve(cases, options)
        self.base_is_solved = not np.isnan(self._flows(self._solved).loss_mw[0])
        self._options = options._replace(level_ties=False)
        y, none = network.admittances(base.setting), np.zeros(0, np.int64)
        circuit = self._circuit._replace(
            unit_branch_pu=y.branch_pu.T.copy(),
            branch_tap=np.full(len(network.grid.branches), -1),
            shunt_pu=y.shunt_pu * network.live,
            bank_bus=none,
        )
        eq = newton.equations
        self._before = Tables(circuit, eq, cases)
        self._after = Tables(
            _copied(circuit, "unit_branch_pu", "outer_pu", "shunt_pu"),
            _copied(eq, "kind", "q_limit_pu", "share"),
            _copied(cases, *cases._fields),
        )

    def changes(self, losses: Losses) -> Changes:
        return changes_of(self.network, self._before.eq, *self._dispatch, losses)

    def solve_outages(
        self, changes: Changes, starts: Starts, chosen: Ints
    ) -> tuple[Flows, Results]:
        """Solve the chosen outages. Where that fails, the loss and the voltages are NaN."""
        count = len(chosen)
        cases = self._after.cases._replace(
            point=np.zeros(count, np.int64), values=np.zeros((count, 0)), opened=np.full(count, -1)
        )
        solver = self.pattern.elimination, self.iterate, self._memory, self._options
        after = self._after._replace(cases=cases)
        results = Results._make(np.empty((count, *x.shape[1:]), x.dtype) for x in self._solved)
        solve_outages(
            self._before, after, *solver, changes, chosen, starts.z, starts.at_limit, results
        )
        flows = self._flows(results)
        # Near a collapse, a plant that the estimate has wrongly at a limit leads to a low solution.
        apart = (np.abs(flows.vm_pu.T - starts.vm_pu[chosen]) > _STRAY_PU) & ~changes.dead[chosen]
        strayed = starts.estimated[chosen] & apart.any(axis=1)
        flows.loss_mw[strayed] = flows.vm_pu[:, strayed] = np.nan
        return flows, results

    def _flows(self, results: Results) -> Flows:
        return self._batch.flows(results, [self._base], np.zeros(len(results.status), np.int64))


def _copied(table: Any, *names: str) -> Any:
    return table._replace(**{name: getattr(table, name).copy() for name in names})
