"""The slopes of one solved hour's objective and limited quantities, by every control."""

from typing import Protocol

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.flow.limits import INFEED, LOADING, SECURITY, SLACK, SLACK_MW, VOLTAGE
from rvsim.flow.sensitivities import Sensitivities
from rvsim.scheduling.prices import objective_mw
from rvsim.scheduling.stretch import Held, Stretch

_DIFFERENCE = -0.005  # of a control's range


class Slopes(Protocol):
    """The slopes of a solved hour's objective and limits, by control."""

    def of_objective(self) -> Floats: ...

    def of_limits(self, elements: Ints) -> Floats:
        """Return (elements of the hour's `HourLimits`, controls)."""
        ...


def slopes_at(stretch: Stretch, held: Held, k: int, movable: Bools) -> Slopes | None:
    """Return the slopes in a stretch's hour `k`, or None if it has none."""
    if not held.flows[k].converged:
        return None
    if stretch.system.grid.feeder:
        return _Measured(stretch, held, k, movable)
    try:
        return _Derived(stretch, held, k)
    except RuntimeError:  # the Jacobian is singular
        return None


def with_outputs(stretch: Stretch, held: Held, k: int = 0) -> Floats:
    """Return the setting, with the Mvar that each unit gives where it follows its own mode."""
    system, setting = stretch.system, held.setting.copy()
    own = setting[system.part["q"]]
    own[:] = np.where(np.isnan(own), held.flows[k].gen_q_mvar[system.q_units], own)
    return setting


class _Derived(Sensitivities):
    """From the Jacobian of a balanced grid."""

    def __init__(self, stretch: Stretch, held: Held, k: int) -> None:
        self._limits, self._hour, self._flow = stretch.limits[k], stretch.hours[k], held.flows[k]
        self._values, start = held.values[k], self._flow.start
        assert start is not None
        super().__init__(self._limits.network, self._hour.injections, held.setting, start)

    def _by_control(self, rows: Floats) -> Floats:
        variable, scale = self._inputs
        return self.reduced(rows)[:, variable] * scale

    def of_objective(self) -> Floats:
        network, weights, vm_pu = self._network, self._network.system.weights, np.abs(self.v_pu)
        _, current_mw, impedance_mw = self._hour.injections.load_mva.real
        row = weights.loss * network.grid.base_mva * self.loss_row
        row[network.size : 2 * network.size] += network.live * (
            weights.load * (current_mw + 2 * vm_pu * impedance_mw)
            + 2 * weights.voltage_mw_per_pu2 * (vm_pu - weights.voltage_target_pu) * network.watched
        )
        return self._by_control(row[None])[0]

    def of_limits(self, elements: Ints) -> Floats:
        places, where = self._limits.places, self._limits.where[elements]
        rows = np.zeros((len(elements), self.balance.shape[1]))

        def among(*kinds: Ints) -> Ints:
            return np.flatnonzero(np.isin(elements, np.concatenate(kinds)))

        at = among(places[VOLTAGE])
        rows[at, self._network.size + where[at]] = 1.0
        rows[among(places[SLACK_MW])] = self.loss_row
        reserves = len(self._values) - 1 - np.arange(len(self._limits.plants))
        if len(at := among(places[SLACK], places[INFEED], reserves)):
            rows[at] = self._outputs.tocsr()[where[at]].toarray()
        if len(at := among(places[LOADING])):
            flow, branches, loading = self._flow, where[at], self._values[elements[at]]
            side = 1 * (np.abs(flow.s_to_mva) > np.abs(flow.s_from_mva))[branches]
            columns, slopes, s_pu = self.branch_ends(branches, side)
            shares = (slopes / s_pu).real
            shares[2] -= self._network.grid.branches.rated_by_current[branches]
            np.add.at(rows, (at, columns), loading * shares)
        if (cuts := self._limits.cuts) and len(at := among(places[SECURITY])):
            own = cuts.only(elements[at] - places[SECURITY][0])
            rows[at] = self.cut_rows(own)
        return self._by_control(rows)


class _Measured:
    """By a small move of each control, for a feeder."""

    def __init__(self, stretch: Stretch, held: Held, k: int, movable: Bools) -> None:
        system, base = stretch.system, with_outputs(stretch, held, k)
        steps = _DIFFERENCE * np.nan_to_num(system.high - system.low, posinf=1.0)
        self._objective = np.zeros(len(base))
        self._limits = np.zeros((len(held.values[k]), len(base)))
        for control in np.flatnonzero(movable & (steps != 0)):
            moved, step = held.setting.copy(), steps[control]
            moved[control] = base[control] + step
            if (flow := stretch.flow(k, moved)).converged:
                after_mw = objective_mw(system, stretch.hours[k], moved, flow)
                self._objective[control] = (after_mw - held.objective_mw[k]) / step
                self._limits[:, control] = (
                    stretch.limits[k].values(flow, moved) - held.values[k]
                ) / step

    def of_objective(self) -> Floats:
        return self._objective

    def of_limits(self, elements: Ints) -> Floats:
        return self._limits[elements]
