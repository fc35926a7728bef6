"""How a voltage after an outage follows the intact grid's state, in a few terms.

Its gradient by the controls is dense. Less the gradient of the same bus in the intact grid, it is
nearly zero away from the outage. So a cut holds that bus's intact voltage and the largest terms of
the difference: it keeps the model sparse, and it follows a change of the load by itself.
"""

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.flow.result import Flow, FlowStart
from rvsim.flow.sensitivities import Sensitivities
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network

TERMS = 16
_USUAL_MOVE_PU, _USUAL_MOVE_SHARE = 0.02, 0.3  # of a voltage or a ratio; of any other's range
_SLIGHT_PU = 5e-5  # a term that a usual move changes by less is left out


class OutageSlopes:
    """The terms of cuts at one solved state. Raises RuntimeError if its Jacobian is singular."""

    def __init__(
        self, network: Network, injections: Injections, setting: Floats, flow: Flow, movable: Bools
    ) -> None:
        system, self._size, self._movable = network.system, network.size, movable
        self._vm, self._vm_buses = system.part["vm"], system.vm_buses
        # To an optimiser, the voltage of a plant at its limit is as free as any other set point.
        free = np.isin(network.target, system.vm_buses[movable[self._vm]])
        start = FlowStart(flow.v_pu, flow.at_limit * ~free)
        self._intact = Sensitivities(network, injections, setting, start)
        given = setting.copy()
        given[system.part["p"]] = flow.gen_p_mw[system.p_units]
        given[system.part["q"]] = flow.gen_q_mvar[system.q_units]
        self._state: Floats = np.nan_to_num(np.append(flow.vm_pu, given))
        span = np.minimum(np.nan_to_num(system.high - system.low), system.grid.base_mva)
        usual = _USUAL_MOVE_SHARE * span
        usual[system.part["tap"]] = _USUAL_MOVE_PU
        self._usual = np.append(np.full(network.size, _USUAL_MOVE_PU), usual)

    def terms(self, after: Sensitivities, buses: Ints) -> tuple[Ints, Floats, Floats]:
        """Return the columns, slopes and anchors of these buses' voltages, each (buses, TERMS).

        They are in single precision, since methods store each hour's cuts with its solutions.
        """
        size, own = self._size, (np.arange(len(buses)), buses)
        added = (after.vm_gradients(buses) - self._intact.vm_gradients(buses)) * self._movable
        rows = np.zeros((len(buses), max(len(self._state), TERMS)))
        rows[:, self._vm_buses], added[:, self._vm] = added[:, self._vm], 0.0
        rows[:, size : len(self._state)] = added
        rows[own] += 1.0
        effect_pu = np.abs(rows) * np.resize(self._usual, rows.shape[1])
        effect_pu[own] = np.inf
        columns = np.argsort(-effect_pu, axis=1, kind="stable")[:, :TERMS]
        kept = np.take_along_axis(effect_pu, columns, 1) > _SLIGHT_PU
        slopes = np.take_along_axis(rows, columns, 1) * kept
        # The set points that were left out are taken to move as the bus does.
        slopes[:, 0] += rows[:, :size].sum(axis=1) - (slopes * (columns < size)).sum(axis=1)
        slopes[slopes[:, 0] == 0, 0] = 1e-12  # so that no row is empty
        columns, anchors = (columns * kept).astype(np.int32), self._state[columns * kept]
        return columns, slopes.astype(np.float32), anchors.astype(np.float32)
