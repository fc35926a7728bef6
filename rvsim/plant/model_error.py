"""How the true grid differs from its file: `[model_error]`, drawn by the run's seed."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from rvsim.arrays import Floats, stream
from rvsim.grid.injections import Injections
from rvsim.grid.system import System
from rvsim.scenario.study import ModelError

_DRIFT, _DRIFT_HOURS = 0.9, 48  # the autocorrelation of a load's error from hour to hour
_LEAST_FACTOR = 0.1  # no error turns an impedance or a load round


def _factors(deviation: float, noise: Floats) -> Floats:
    return np.maximum(1 + deviation * noise, _LEAST_FACTOR)


def offsets_pu(system: System, error: ModelError, seed: int) -> Floats:
    """Return, by bus, how far above its order a regulator holds that bus's voltage."""
    return error.set_point_pu * stream(seed, "set point").standard_normal(len(system.grid.buses))


def with_errors(system: System, error: ModelError, seed: int) -> System:
    """Return the system with its true impedances, and the voltages that its units truly hold."""
    grid, branches = system.grid, system.grid.branches
    r, x = _factors(error.impedance, stream(seed, "impedance").standard_normal((2, len(branches))))
    z_pu, z_back_pu = (z.real * r + 1j * z.imag * x for z in (branches.z_pu, branches.z_back_pu))
    held_pu = grid.generators.vm_pu + offsets_pu(system, error, seed)[grid.regulated_bus]
    true = replace(
        grid,
        branches=replace(branches, z_pu=z_pu, z_back_pu=z_back_pu),
        generators=replace(grid.generators, vm_pu=held_pu),
    )
    return replace(system, grid=true)


class LoadErrors:
    """Each bus's true share of the load. It drifts over the hours, and the total MW are kept."""

    def __init__(self, system: System, error: ModelError, seed: int) -> None:
        self._error, self._seed, self._buses = error, seed, len(system.grid.buses)
        self._shock = lru_cache(2 * _DRIFT_HOURS)(self._shock_in)
        self._noise = lru_cache(2)(self._noise_in)

    def applied(self, injections: Injections, hour: int) -> Injections:
        p_noise, q_noise = self._noise(hour)
        p_mw = injections.load_mva.real * _factors(self._error.load_p, p_noise)
        if (size_mw := np.abs(p_mw).sum()) > 0:
            p_mw += np.abs(p_mw) * (injections.load_mva.real.sum() - p_mw.sum()) / size_mw
        q_mvar = injections.load_mva.imag * _factors(self._error.load_q, q_noise)
        return replace(injections, load_mva=p_mw + 1j * q_mvar)

    def _shock_in(self, hour: int) -> Floats:
        return stream(self._seed, "load share", hour).standard_normal((2, self._buses))

    def _noise_in(self, hour: int) -> Floats:
        weights = _DRIFT ** np.arange(_DRIFT_HOURS)[::-1]
        shocks = np.array([self._shock(hour + k) for k in range(_DRIFT_HOURS)])
        return np.tensordot(weights / np.linalg.norm(weights), shocks, 1)
