"""Hosts the loop's components, either in this process or as Ray actors."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from rvsim.control.controller import Controller, OptimiserClass
from rvsim.control.forecaster import Forecaster
from rvsim.grid.system import System
from rvsim.loop.ledger import Ledger
from rvsim.loop.player import Player
from rvsim.methods.registry import traits
from rvsim.plant.forecast_column import ForecastColumn
from rvsim.scenario.options import RunSpec
from rvsim.scenario.profile import Profile
from rvsim.scenario.study import ForecastSettings, Study
from rvsim.scheduling.pool import LocalPool, Pool

T = TypeVar("T")
_MOST_DEFAULT_WORKERS = 8


def default_workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_DEFAULT_WORKERS)


class Runtime(Protocol):
    """Where a run's components and its workers live."""

    def host(self, role: str, build: Callable[..., T], *arguments: Any) -> T:
        """Return `build(*arguments)` or a proxy for it. It may be rebuilt between calls."""
        ...

    def expect(self, hosted: Any, method: str, *arguments: Any) -> None:
        """Say which call on a hosted component is likely next, so that it may start early."""
        ...

    def pool(self, system: System) -> Pool: ...

    def close(self) -> None:
        """Stop every component that this runtime hosts."""
        ...


class LocalRuntime:
    """The runtime without Ray: everything is an object of this process."""

    def host(self, role: str, build: Callable[..., T], *arguments: Any) -> T:
        return build(*arguments)

    def expect(self, hosted: Any, method: str, *arguments: Any) -> None:
        """Do nothing: one process gains nothing by starting early."""

    def pool(self, system: System) -> Pool:
        return LocalPool(system)

    def close(self) -> None:
        """Do nothing: local components are garbage-collected."""


@dataclass(frozen=True)
class Components:
    """A run's four parts, or proxies for the actors that hold them."""

    grid: Player
    ledger: Ledger
    forecaster: Forecaster
    controller: Controller | None  # None if nothing plans
    expect: Callable[..., None]  # the runtime's


def make_forecaster(profile: Profile, settings: ForecastSettings, seed: int) -> Forecaster:
    return Forecaster(profile, settings, ForecastColumn(profile, settings, seed).rows)


def host_controller(
    runtime: Runtime, study: Study, spec: RunSpec, own: OptimiserClass | None = None
) -> Controller:
    """Host the spec's method, or the caller's `own` class, with what it may know of the study."""
    role, known = "optimiser" if own else spec.method, study.known()
    return runtime.host(role, Controller, known, spec, runtime.pool(known.system), own)


def host_components(
    runtime: Runtime,
    study: Study,
    spec: RunSpec,
    own: OptimiserClass | None = None,
    *,
    planning: bool = True,
    counting: bool = True,
    cache_bytes: int = 0,
) -> Components:
    """Host a run's parts. Without `planning` it has no controller, whatever its method.

    Without `counting`, the plant does not try the outages of `[security]`.
    """
    pool = runtime.pool(study.system) if counting and study.security else None
    plans = planning and (own is not None or traits(spec.method).plans or spec.kind == "plan")
    return Components(
        expect=runtime.expect,
        controller=host_controller(runtime, study, spec, own) if plans else None,
        grid=runtime.host("grid", Player, study, spec, cache_bytes, pool),
        ledger=runtime.host("budget", Ledger, study.system, study.budget),
        forecaster=runtime.host(
            "forecaster", make_forecaster, study.profile, study.forecast, spec.seed
        ),
    )
