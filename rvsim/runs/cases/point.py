"""The state of one hour, in the terms that both exports use."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rvsim.arrays import Bools, Complexes, Floats
from rvsim.flow.circuit import demand_mva, set_points_pu
from rvsim.flow.result import Flow
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """An hour with no solution gives its inputs: set points, schedules and loads at 1 pu."""

    network: Network
    injections: Injections
    setting: Floats
    flow: Flow

    @cached_property
    def vm_pu(self) -> Floats:
        """By bus: the solved voltage, which is the set point unless its units are at a limit."""
        network, flow = self.network, self.flow
        moving = np.isfinite(flow.v_pu) & ~(network.regulated & (flow.at_limit == 0))
        return np.where(moving, flow.vm_pu, set_points_pu(network.system, self.setting))

    @cached_property
    def va_deg(self) -> Floats:
        solved = np.isfinite(self.flow.v_pu)
        solved[self.network.slack] = False
        start_deg = self.network.grid.buses.va_start_deg
        return np.where(solved, np.angle(self.flow.v_pu, deg=True), start_deg)

    @cached_property
    def load_mva(self) -> Complexes:
        return demand_mva(self.injections.load_mva, self.vm_pu)

    @cached_property
    def voltage_dependent(self) -> Bools:
        return np.asarray(self.injections.load_mva[1:].any(axis=0))

    @cached_property
    def generation_mva(self) -> Complexes:
        """By unit. One that does not run keeps its schedule."""
        flow, live = self.flow, self.network.live_units
        p_mw, q_mvar = self.network.dispatch(self.injections, self.setting)
        given = flow.gen_p_mw + 1j * flow.gen_q_mvar if flow.converged else p_mw + 1j * q_mvar
        return np.where(live, given, self.injections.gen_p_mw + 1j * self.injections.gen_q_mvar)

    def notices(self) -> list[str]:
        if not self.flow.converged:
            return [f"{self.flow.reason}: the file holds the hour's inputs"]
        if limited := self.buses(self.flow.at_limit != 0):
            return [
                f"generators at a reactive limit (bus {limited}) have their solved voltage as "
                "set point, so the result is the same with limits enforced or not"
            ]
        return []

    def buses(self, mask: Bools) -> str:
        return listed(self.network.grid.buses.number[mask])

    def branches(self, mask: Bools) -> str:
        return listed(np.array(self.network.grid.branch_labels)[mask])


def listed(names: Iterable[object], most: int = 8) -> str:
    shown = list(map(str, names))
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")
