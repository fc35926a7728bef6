"""The plant: solves the true grid's power flow and checks it against the limits."""

from dataclasses import dataclass
from functools import lru_cache

from rvsim.arrays import Floats
from rvsim.flow.engines import EngineName, make_engine
from rvsim.flow.result import Flow, FlowStart, Status, Violation, violations, vm_range_pu
from rvsim.grid.injections import Injections
from rvsim.grid.model import Outages
from rvsim.grid.network import Network
from rvsim.grid.system import System


@dataclass(frozen=True, eq=False)
class Conditions:
    """The inputs of one power flow."""

    injections: Injections
    setting: Floats
    outages: Outages


@dataclass(frozen=True, eq=False)
class PlantReading:
    flow: Flow
    status: Status
    violations: tuple[Violation, ...]
    vm_min_pu: float
    vm_max_pu: float
    load_margin: float | None = None  # with `stability`; NaN where there is no solution
    reserve_mvar: float | None = None


class Plant:
    def __init__(self, system: System, engine: EngineName = "klu", stability: bool = False) -> None:
        self._engine = lru_cache(4)(lambda outages: make_engine(engine, Network(system, outages)))
        self._stability = stability

    def solve(self, conditions: Conditions, start: FlowStart | None) -> PlantReading:
        engine = self._engine(conditions.outages)
        flow = engine.solve(conditions.injections, conditions.setting, start)
        broken = tuple(violations(engine.network, flow))
        status: Status = "failed" if not flow.converged else "violation" if broken else "ok"
        stability: tuple[float, ...] = ()
        if self._stability:
            from rvsim.flow.stability import margin_and_reserve

            stability = margin_and_reserve(
                engine.network, conditions.injections, conditions.setting, flow
            )
        return PlantReading(flow, status, broken, *vm_range_pu(engine.network, flow), *stability)
