"""Hosts the loop's components, either in this process or as Ray actors."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

from rvsim.control.forecaster import Forecaster
from rvsim.grid.system import System
from rvsim.loop.ledger import Ledger
from rvsim.loop.records import RunSpec
from rvsim.methods import registry
from rvsim.plant.balanced import Plant
from rvsim.scenario.study import Study
from rvsim.scheduling.counting import CountingPool
from rvsim.scheduling.pool import LocalPool, Pool
from rvsim.scheduling.protocol import Context, Optimiser, Plan, Request

T = TypeVar("T")
OptimiserClass = Callable[[Context], Optimiser]


class Runtime(Protocol):
    def host(self, role: str, build: Callable[..., T], *arguments: Any) -> T:
        """Return `build(*arguments)` or a proxy for it. It may be rebuilt between calls."""
        ...

    def pool(self, system: System) -> Pool: ...

    def close(self) -> None:
        """Stop every component that this runtime hosts."""
        ...


class LocalRuntime:
    def host(self, role: str, build: Callable[..., T], *arguments: Any) -> T:
        return build(*arguments)

    def pool(self, system: System) -> Pool:
        return LocalPool(system)

    def close(self) -> None:
        """Do nothing: local components are garbage-collected."""


@dataclass(frozen=True)
class Components:
    plant: Plant
    ledger: Ledger
    forecaster: Forecaster
    optimiser: Optimiser | None
    pool: Pool


def method_settings(study: Study, method: str) -> Any:
    return registry.settings_class(method).model_validate(study.methods.get(method, {}))


class _Counted:
    """A method whose plans say how many optimal power flows they took."""

    def __init__(self, method: str, context: Context) -> None:
        assert isinstance(context.pool, CountingPool)
        self._optimiser, self._counts = registry.build(method, context), context.pool.counts

    def plan(self, request: Request) -> Plan:
        self._counts.clear()
        plan = self._optimiser.plan(request)
        return replace(plan, solves=(self._counts["solves"], self._counts["fallbacks"]))


def host_optimiser(
    runtime: Runtime, study: Study, spec: RunSpec, pool: Pool, own: OptimiserClass | None = None
) -> Optimiser | None:
    """Host the spec's method, or the caller's `own` class. Return None for a baseline."""
    settings = method_settings(study, spec.method)
    context = Context(
        study.system, CountingPool(pool, spec.solver), settings, spec.variant, spec.seed
    )
    if own is not None:
        return runtime.host("optimiser", own, replace(context, system=deepcopy(study.system)))
    if spec.method in registry.OPTIMISERS:
        return runtime.host(spec.method, _Counted, spec.method, context)
    return None


def host_components(
    runtime: Runtime, study: Study, spec: RunSpec, own: OptimiserClass | None = None
) -> Components:
    pool = runtime.pool(study.system)
    return Components(
        optimiser=host_optimiser(runtime, study, spec, pool, own),
        plant=runtime.host("grid", Plant, study.system, spec.engine, spec.stability),
        ledger=runtime.host("budget", Ledger, study.system, study.budget),
        forecaster=runtime.host("forecaster", Forecaster, study.profile, study.forecast, spec.seed),
        pool=CountingPool(pool, spec.solver),
    )
