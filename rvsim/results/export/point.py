"""The operating point of one hour, as both exports use it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rvsim.arrays import Bools, Complexes, Floats
from rvsim.errors import option, refuse
from rvsim.flow.circuit import demand_mva, set_points_pu
from rvsim.flow.engines import make_engine
from rvsim.flow.result import Flow, FlowStart, unsolved
from rvsim.flow.solved_state import limits_in
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network
from rvsim.loop.records import HourRecord
from rvsim.plant.truth import true_system
from rvsim.store.store import Store
from rvsim.text import listed


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """A solved hour. For one with no solution: its set points, schedules and loads at 1 pu."""

    network: Network
    injections: Injections
    setting: Floats
    flow: Flow

    @cached_property
    def vm_pu(self) -> Floats:
        """Each bus's solved voltage, which is its set point where its own units hold it."""
        network, flow = self.network, self.flow
        holding = network.regulated & ~network.sharing & (flow.at_limit == 0)
        set_point_pu = set_points_pu(network.system, self.setting)[network.target]
        return np.where(np.isfinite(flow.v_pu) & ~holding, flow.vm_pu, set_point_pu)

    @cached_property
    def remote(self) -> Bools:
        """By bus: whether its units hold another bus."""
        return self.network.regulated & (self.network.target != np.arange(self.network.size))

    @cached_property
    def q_limits_mvar(self) -> Floats:
        """Each generator's lower and upper limit, at this hour's voltage and MW."""
        grid = self.network.grid
        scale = self.vm_pu[grid.generators.bus] ** grid.limit_exponent
        return grid.capability.at(self.generation_mva.real) * scale

    @cached_property
    def va_deg(self) -> Floats:
        solved = np.isfinite(self.flow.v_pu)
        solved[self.network.reference] = False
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
        """Each generator's output, or its schedule if it is not running."""
        flow, live = self.flow, self.network.live_units
        p_mw, q_mvar = self.network.dispatch(self.injections, self.setting)
        if balance := self.network.balance:
            p_mw = balance.given_mw(p_mw, self.load_mva.real - self.network.by_bus(p_mw))
        given = flow.gen_p_mw + 1j * flow.gen_q_mvar if flow.converged else p_mw + 1j * q_mvar
        return np.where(live, given, self.injections.gen_p_mw + 1j * self.injections.gen_q_mvar)

    def notices(self) -> list[str]:
        if not self.flow.converged:
            return [f"{self.flow.reason}: the file holds the hour's inputs"]
        grid, notices = self.network.grid, []
        if curved := listed(grid.generator_labels[unit] for unit in grid.q_curves):
            notices.append(
                f"generator {curved} has its capability curve's limits at this hour's MW"
            )
        if self.network.balance:
            notices.append(
                "the slack is shared: each generator has its share in its MW, so a single slack "
                "gives the same result"
            )
        if limited := self.buses(self.flow.at_limit != 0):
            notices.append(
                f"generators at a reactive limit (bus {limited}) have their solved voltage as "
                "set point, so the result is the same with limits enforced or not"
            )
        return notices

    def regulation_notices(self) -> list[str]:
        """What a case loses if every regulating unit is an ordinary generator in it."""
        network, notices = self.network, []
        if remote := self.buses(self.remote):
            notices.append(
                f"the generators at bus {remote} regulate a remote bus; here they hold their own, "
                "at its voltage in this hour"
            )
        compensating = network.by_bus(network.regulating & (network.grid.limit_exponent > 0)) > 0
        if compensators := self.buses(compensating):
            notices.append(
                f"the SVC or STATCOM at bus {compensators} is a generator, with the reactive "
                "limits that it has at this hour's voltage"
            )
        return notices

    def buses(self, mask: Bools) -> str:
        return listed(self.network.grid.buses.number[mask])

    def branches(self, mask: Bools) -> str:
        return listed(np.array(self.network.grid.branch_labels)[mask])


def stored_start(network: Network, hour: HourRecord) -> FlowStart | None:
    """Return a stored hour's solution as a warm start. A unit off its set point is at a limit."""
    if np.isnan(hour.v_pu).all():  # an hour that failed earlier may still end in a solution
        return None
    if network.grid.feeder:
        return FlowStart(hour.v_pu, np.zeros(network.size, np.int64))
    at_limit = limits_in(network, hour.moment.injections, hour.setting, hour.v_pu, 1e-10)[0]
    return FlowStart(hour.v_pu, at_limit)


def stored_hour(store: Store, step: int) -> HourRecord:
    """Return a closed hour, or refuse the step."""
    hour = store.hour(step) if 0 <= step < store.spec.steps else None
    if hour is None:
        count = sum(1 for _ in store.hours())
        known = f"steps 0 to {count - 1}" if count else "no finished hour"
        raise refuse(store.folder, option("step"), f"there is no step {step}; the run has {known}")
    return hour


def stored_point(store: Store, step: int) -> OperatingPoint:
    hour = stored_hour(store, step)
    injections, setting = hour.moment.injections, hour.setting
    network = Network(true_system(store.study, store.spec), hour.moment.outages)
    if start := stored_start(network, hour):
        flow = make_engine("klu", network).solve(injections, setting, start)
    else:
        flow = unsolved(network, injections, hour.reason)
    return OperatingPoint(network, injections, setting, flow)
