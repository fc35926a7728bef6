"""Many power flows on one network in one call, for searches over device positions and outages.

Unlike `PowerFlow` it tries one start only, so it gives up on some cases near collapse.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rvsim.arrays import Complexes, Floats, Ints
from rvsim.flow.limits import Quantities
from rvsim.flow.newton import NOTHING_ADDED, Newton
from rvsim.flow.result import FlowStart
from rvsim.flow.solved_state import outputs_in
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network
from rvsim.grid.ties import LARGEST_ERROR_PU
from rvsim.numerics.newton import SOLVED
from rvsim.numerics.power_flow import Cases, Results

TOLERANCE_PU = 1e-8


@dataclass(frozen=True, eq=False)
class Base:
    """An hour with its continuous controls, and a solution near those that will be asked for."""

    injections: Injections
    setting: Floats
    start: FlowStart


@dataclass(frozen=True, eq=False)
class Flows:
    """The last axis runs over the cases. One with no solution is NaN throughout."""

    vm_pu: Floats  # by bus; meaningless where it is not supplied
    loading: Floats  # by rated branch, as `result.loading`
    loss_mw: Floats
    series_mvar: Floats  # I²X, without the lines' charging
    # By bus: its regulating units' Mvar. Its MW are all of its slack units', and any other's share.
    output_mva: Complexes

    def quantities(self, network: Network, unserved_mw: Floats | float = 0.0) -> Quantities:
        """Return what the limits bound, with the cases along the first axis."""
        unserved = np.full(len(self.loss_mw), unserved_mw)[:, None]
        slack_mva = self.output_mva[network.infeed].T
        return Quantities(self.vm_pu.T, self.loading.T, slack_mva.imag, slack_mva.real, unserved)


class BatchFlow:
    """A solver of many power flows on one network."""

    def __init__(self, network: Network) -> None:
        self.network, self.newton = network, Newton(network)

    def solve(
        self,
        bases: Sequence[Base],
        base_of: Ints,
        positions: Ints | None,
        opened: Ints | None = None,
        added_mvar: Floats | None = None,
        q_limits: bool = True,
    ) -> Flows:
        """Case k is `bases[base_of[k]]`, with its devices at `positions[k]` if those are given.

        Branch `opened[k]` is out too, unless that is -1; it must cut no bus off. `added_mvar[k]` is
        by bus: a susceptance, or where units regulate, a rise in their upper limit.
        """
        cases = self.cases(bases, base_of, positions, opened, added_mvar, q_limits)
        results = self.newton.solve(cases, self.newton.options(TOLERANCE_PU, q_limits, True))
        return self.flows(results, bases, base_of)

    def cases(
        self,
        bases: Sequence[Base],
        base_of: Ints,
        positions: Ints | None,
        opened: Ints | None = None,
        added_mvar: Floats | None = None,
        q_limits: bool = True,
    ) -> Cases:
        """Return the arguments of `solve` in the kernel's form."""
        system, base_mva = self.network.system, self.network.grid.base_mva
        points = zip(*(self._point(base, q_limits) for base in bases), strict=True)
        if positions is None:
            values = np.array([base.setting[system.part["devices"]] for base in bases])[base_of]
        else:
            values = system.values(positions)
        return Cases(  # type: ignore[misc]
            *map(np.array, points),
            point=np.array(base_of, np.int64),
            values=np.array(values, float, order="C"),
            opened=np.full(len(base_of), -1) if opened is None else np.array(opened, np.int64),
            added_pu=NOTHING_ADDED
            if added_mvar is None
            else np.divide(added_mvar, base_mva, order="C"),
        )

    def flows(self, results: Results, bases: Sequence[Base], base_of: Ints) -> Flows:
        """Return the kernel's results in the grid's units. Those that failed become NaN."""
        network, base_mva = self.network, self.network.grid.base_mva
        failed, raised = results.status != SOLVED, network.ties.raised
        if raised.any():
            error_pu = network.ties.added_pu[raised] * np.abs(results.s_pu[~failed][:, 0, raised])
            failed[~failed] = (error_pu > LARGEST_ERROR_PU).any(axis=1)
        for figures in (results.v_pu, results.output_pu, results.s_pu, results.series_pu):
            figures[failed] = complex(np.nan, np.nan)
        vm_pu, series_mva = np.abs(results.v_pu).T, results.series_pu * base_mva
        loading = self._loading(results.s_pu, vm_pu)
        output_mva = results.output_pu.T * base_mva
        if network.balance:  # there the slack units' schedules were part of the load
            p_mw = [network.dispatch(base.injections, base.setting)[0] for base in bases]
            output_mva += np.array([network.by_bus(p * network.slack_units) for p in p_mw])[
                base_of
            ].T
        return Flows(vm_pu, loading, series_mva.real, series_mva.imag, output_mva)

    def _point(self, base: Base, q_limits: bool) -> tuple[np.ndarray, ...]:
        """Return a base as the first fields of `Cases`."""
        network, newton = self.network, self.newton
        p_mw, q_mvar = network.dispatch(base.injections, base.setting, q_limits=q_limits)
        if not network.balance:
            p_mw[network.slack_units] = 0.0
        inputs = newton.inputs(base.injections, base.setting, p_mw, q_mvar)
        if network.balance and network.balance.curved:  # the limits stay those of the base's MW
            given_mw = outputs_in(network, base.injections, base.setting, base.start.v_pu)[0]
            inputs = inputs._replace(narrowing_pu=newton.narrowing_pu(given_mw))
        at_limit = base.start.at_limit * (network.pv & q_limits)
        return *inputs, newton.point(base.start.v_pu), at_limit

    def _loading(self, s_pu: Complexes, vm_pu: Floats) -> Floats:
        grid, rated = self.network.grid, self.network.rated
        branches, carried_pu = grid.branches, np.abs(s_pu[:, :, rated]).transpose(1, 2, 0)
        if (by_current := branches.rated_by_current[rated, None]).any():
            ends = np.array([branches.from_bus[rated], branches.to_bus[rated]])
            carried_pu = carried_pu / np.where(by_current, vm_pu[ends], 1)
        return np.maximum(*carried_pu * (grid.base_mva / branches.ratings_mva[:, rated, None]))
