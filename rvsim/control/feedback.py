"""Feedback: corrects the controller's model by what was measured. It needs no state estimator.

Each hour the model is solved at the observed state. A regulator's offset is the mean of its
measured voltage less its order. What is left at each bus shifts that bus's limits, and the scatter
of the model's misses adds to the margins.

The shift is a running mean with gain 0.5. The margins of each bus and of the slack's Mvar gain
three standard deviations of the misses. They start at 0.005 pu, and stay so without `feedback`.
A given `vm_margin_pu` is not widened, and the orders of a user's own optimiser are not corrected.
"""

from dataclasses import dataclass, replace

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.margins import Margins
from rvsim.flow.result import Flow
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.scenario.observation import Observation
from rvsim.scheduling.pool import SolverCache

FIRST_MARGIN_PU = 0.005  # for a wrong model, before anything has been measured
_DEVIATIONS = 3.0
# The least weight of a new hour. An offset is constant, but the rest moves with load and setting.
_OFFSET_GAIN, _BIAS_GAIN, _SCATTER_GAIN = 0.1, 0.5, 0.15
_VM, _MVAR = 0, 1


@dataclass(frozen=True, eq=False)
class Correction:
    """What has been learned of the model's errors. Rows are voltage in pu and a slack's Mvar."""

    offset_pu: Floats  # by `vm` control: the voltage that it holds, less its order
    bias: Floats  # (2, buses): measured less modelled, with the offsets in the model
    variance: Floats  # (2, buses): of the model's miss, one hour ahead
    hours: int = 0  # that have been learned from

    def effective(self, system: System, orders: Floats) -> Floats:
        """Return the setting that the grid is thought to have under these orders."""
        setting = orders.copy()
        setting[system.part["vm"]] += self.offset_pu
        return setting

    def orders(self, system: System, wanted: Floats, standing: Floats) -> Floats:
        """Return the orders that give the wanted settings. `standing` is the present order."""
        orders, vm = wanted.copy(), system.part["vm"]
        moved = wanted[:, vm] != self.effective(system, standing)[vm]
        reachable = np.clip(wanted[:, vm] - self.offset_pu, system.low[vm], system.high[vm])
        orders[:, vm] = np.where(moved, reachable, standing[vm])
        return orders

    def applied(self, system: System, margins: Margins, by_bus: bool) -> Margins:
        """Return the margins with the limits shifted and, if they are `by_bus`, widened."""
        swings = np.array([-self.bias, self.bias]).clip(0)  # (drop or rise, quantity, buses)
        swings[:, _VM] = 0.0
        # An order cannot leave its range, so an offset takes some of that range away.
        swings[:, _VM, system.vm_buses] = np.array([self.offset_pu, -self.offset_pu]).clip(0)
        swings += by_bus * _DEVIATIONS * np.sqrt(self.variance)
        for quantity, own in ((_VM, margins.swing_pu), (_MVAR, margins.swing_mvar)):
            swings[:, quantity] += 0.0 if own is None else own
        swing_pu, swing_mvar = swings.swapaxes(0, 1).astype(np.float32, order="C")
        return replace(margins, swing_pu=swing_pu, swing_mvar=swing_mvar, shift_pu=self.bias[_VM])


def uncorrected(system: System, margin_pu: float) -> Correction:
    bias, variance = np.zeros((2, 2, len(system.grid.buses)))
    variance[_VM] = (margin_pu / _DEVIATIONS) ** 2
    return Correction(np.zeros(len(system.vm_buses)), bias, variance)


def learned(solvers: SolverCache, task: tuple[Correction, Observation, bool]) -> Correction:
    """Return the correction after an observation. The task's flag allows for offsets."""
    (old, seen, with_offsets), system = task, solvers.system
    engine = solvers.flow(seen.moment.outages)
    network, measured = engine.network, _quantities(engine.network, seen.flow)
    if seen.stale is not None:
        measured[:, seen.stale] = np.nan

    def misses(correction: Correction) -> Floats:
        setting = correction.effective(system, seen.setting)
        flow = engine.solve(seen.moment.injections, setting, seen.flow.start)
        return measured - _quantities(network, flow) - correction.bias  # NaN: nothing is known

    if np.isnan(missed := misses(old)).all():
        return old
    new = replace(old, hours=old.hours + 1)
    if old.hours:  # the first miss is the whole error, which is about to be learned
        squares = np.where(np.isnan(missed), old.variance, missed**2)
        # A few hours tell little of one bus, so none gets less than the mean of all.
        squares[_VM] = np.maximum(squares[_VM], squares[_VM].mean())
        new = replace(new, variance=old.variance + _SCATTER_GAIN * (squares - old.variance))
    if with_offsets:
        vm, holding = system.part["vm"], np.zeros(network.size, bool)
        holding[network.target[network.regulated & (seen.flow.at_limit == 0)]] = True
        off_pu = measured[_VM, system.vm_buses] - old.effective(system, seen.setting)[vm]
        step_pu = np.nan_to_num(off_pu) * holding[system.vm_buses]
        new = replace(new, offset_pu=old.offset_pu + max(1 / new.hours, _OFFSET_GAIN) * step_pu)
        missed = misses(new)
    return replace(new, bias=old.bias + max(1 / new.hours, _BIAS_GAIN) * np.nan_to_num(missed))


def _quantities(network: Network, flow: Flow) -> Floats:
    slack_mvar = np.full(network.size, np.nan)
    given_mvar = network.by_bus(np.where(network.regulating, flow.gen_q_mvar, 0.0))
    slack_mvar[network.infeed] = given_mvar[network.infeed]
    return np.array([np.where(network.watched, flow.vm_pu, np.nan), slack_mvar])
