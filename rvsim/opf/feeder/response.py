"""How a feeder answers each control, measured by small moves in its own engine."""

from dataclasses import dataclass, replace

import numpy as np

from rvsim.arrays import Complexes, Floats, sum_by
from rvsim.flow.feeder.engine import FeederFlow
from rvsim.flow.limits import INFEED, LOADING, VOLTAGE
from rvsim.flow.result import Flow, quantities
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network
from rvsim.grid.system import System

LIMITS = (VOLTAGE, LOADING, INFEED)
# Moves are downwards, since a load that passes its upper voltage limit changes its kind.
_MOVE = -0.005
_MOST_DIRECTIONS, _LEAST_CURVATURE = 24, 1e-3


@dataclass(frozen=True, eq=False)
class Response:
    """Derivatives at one state. Their first axis is by control, for the width of its range."""

    setting: Floats
    v_pu: Complexes
    by_v_pu: Complexes
    by_current_pu: Complexes  # of what each node sends into the branches that have no tap
    by_limited: Floats  # of `limited`
    loss_offset_mw: Floats  # the loss's derivative, less `_untapped_slope_mw` in that state
    bends: Floats  # (directions, controls): the objective has half the squares of these as well
    zones: np.ndarray  # by limited quantity: equal for those that the same taps move
    load_mva: float
    by_load_v_pu: Complexes  # for each MVA more of all the loads together

    def v_at(self, injections: Injections) -> Complexes:
        """Return a guess at the voltages under another load, at the measured setting."""
        return self.v_pu + (abs(injections.load_mva.sum()) - self.load_mva) * self.by_load_v_pu

    def loss_slope_mw(self, network: Network, flow: Flow) -> Floats:
        """Return the loss's derivatives in any state that is near the measured one."""
        return self.loss_offset_mw + _untapped_slope_mw(
            self.by_v_pu, self.by_current_pu, np.nan_to_num(flow.v_pu), _currents_pu(network, flow)
        )


def widths(system: System) -> Floats:
    width = system.high - system.low
    return np.where(np.isfinite(width) & (width > 0), width, 1.0)


def limited(network: Network, flow: Flow) -> Floats:
    """Return the quantities that `LIMITS` bound."""
    found = quantities(network, flow)
    return np.concatenate([limit.values(network, found) for limit in LIMITS])


def measured(engine: FeederFlow, injections: Injections, setting: Floats) -> Response | None:
    """Return the response at a state, or None if it has no solution. Inverters hold their Mvar."""
    network, system = engine.network, engine.network.system
    if not (centre := engine.solve(injections, setting)).converged:
        return None
    setting, moves = setting.copy(), _MOVE * widths(system)
    outputs = np.array([centre.gen_p_mw, centre.gen_q_mvar])
    units = np.append(system.p_units, system.q_units)
    axes, first = (
        np.repeat([0, 1], [len(system.p_units), len(system.q_units)]),
        system.part["p"].start,
    )
    setting[first:] = outputs[axes, units]

    def figures(flow: Flow) -> tuple[np.ndarray, ...]:
        loss_mw = np.array(flow.loss_mw)
        return (
            np.nan_to_num(flow.v_pu),
            _currents_pu(network, flow),
            limited(network, flow),
            loss_mw,
        )

    here = figures(centre)
    slopes = [np.zeros((len(setting), *one.shape), one.dtype) for one in here]
    for k in np.flatnonzero(~system.held):
        moved, given = setting.copy(), outputs.copy()
        moved[k] += moves[k]
        given[axes, units] = moved[first:] * network.live_units[units]
        flow = engine.solve_at(injections, moved, (given[0], given[1]), centre.start)
        for slope, now, before in zip(slopes, figures(flow), here, strict=True):
            slope[k] = (now - before) / _MOVE if flow.converged else 0
    by_v, by_current, by_limited, by_loss = slopes
    # The loss of fixed branches is a quadratic form of the voltages, so these are its curvatures.
    products = (by_v @ by_current.conj().T).real
    by_vm = vm_slopes(by_v, here[0])[:, network.watched]
    weights = system.weights
    curvature = (
        weights.loss * (products + products.T) + 2 * weights.voltage_mw_per_pu2 * by_vm @ by_vm.T
    )
    by_loss -= _MOVE * np.diag(products)
    moved_by = by_limited[system.part["tap"]] > 0.5 * widths(system)[system.part["tap"], None]
    signatures = np.sqrt(np.arange(2, len(moved_by) + 2) + np.pi) @ moved_by
    lighter = replace(injections, load_mva=injections.load_mva * (1 + _MOVE))
    load_mva = abs(injections.load_mva.sum())
    change_pu = engine.solve_at(lighter, setting, (outputs[0], outputs[1]), centre.start).v_pu
    change_pu = np.nan_to_num(change_pu - centre.v_pu)
    return Response(
        setting,
        centre.v_pu,
        by_v,
        by_current,
        by_limited,
        by_loss - _untapped_slope_mw(by_v, by_current, *here[:2]),
        _bends(curvature),
        np.unique(signatures, return_inverse=True)[1],
        load_mva,
        change_pu / (_MOVE * load_mva or 1.0),
    )


def vm_slopes(by_v_pu: Complexes, v_pu: Complexes) -> Floats:
    return (by_v_pu * np.exp(-1j * np.angle(v_pu))).real


def _currents_pu(network: Network, flow: Flow) -> Complexes:
    """Return what each node sends into the lines, and into the transformers that have no tap."""
    branches = network.grid.branches
    fixed = (network.branch_tap < 0) & ~np.isin(branches.from_bus, network.infeed)
    s_mva = sum_by(branches.from_bus, flow.s_from_mva * fixed, network.size)
    s_mva += sum_by(branches.to_bus, flow.s_to_mva * fixed, network.size)
    return np.divide(s_mva, flow.v_pu, out=np.zeros_like(s_mva), where=flow.vm_pu > 1e-6).conj()


def _untapped_slope_mw(
    by_v_pu: Complexes, by_current_pu: Complexes, v_pu: Complexes, current_pu: Complexes
) -> Floats:
    """Return the derivatives of Re Σ V I*, the loss of the branches that have no tap."""
    return (by_v_pu @ current_pu.conj() + by_current_pu @ v_pu.conj()).real


def _bends(curvature: Floats) -> Floats:
    values, vectors = np.linalg.eigh(curvature)
    kept = np.flatnonzero(values > _LEAST_CURVATURE * values.max(initial=0))[-_MOST_DIRECTIONS:]
    return (vectors[:, kept] * np.sqrt(values[kept])).T
