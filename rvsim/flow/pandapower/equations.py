"""pandapower's bus equations, kept from one power flow to the next.

`runpp` converts the whole net and fills its result tables at every call, which takes ten times as
long as solving it. Here the net is converted only when a device has moved.
"""

import warnings

import numpy as np
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower.idx_brch import F_BUS, T_BUS
from pandapower.pypower.idx_bus import BUS_TYPE, REF
from pandapower.pypower.makeYbus import makeYbus
from pandapower.pypower.newtonpf import newtonpf
from scipy.sparse import diags

from rvsim.arrays import Bools, Complexes, Floats
from rvsim.flow.pandapower.net import LOWEST_VM_PU, PandapowerNet

# Newton runs in spells, and goes on only after one that halved the mismatch. A diverging iteration
# is slow, as wild pivots fill the factors.
_SPELLS, _ITERATIONS = 6, 4


class BusEquations:
    """The admittances and islands that pandapower finds in a net, with its devices at a setting.

    The net's buses are labelled from 0. Arrays are by bus, and voltages are NaN without supply.
    """

    def __init__(self, model: PandapowerNet, setting: Floats) -> None:
        self._model, net = model, model.net
        model.set_devices(setting)
        if not net.get("_options", {}).get("ac"):
            model.run(init="flat", tolerance_mva=np.inf)  # only to get `runpp`'s own options
        self._options = net._options | {"max_iteration": _ITERATIONS, "voltage_depend_loads": False}
        self._case = case = _pd2ppc(net)[1]
        self._base_mva, self._size = case["baseMVA"], len(net.bus)
        self._ybus, *self._y_ends = makeYbus(self._base_mva, case["bus"], case["branch"])
        # pandapower puts the supplied buses first, and leaves the others out of its case.
        self._buses = np.argsort(net._pd2ppc_lookups["bus"][: self._size])[: len(case["bus"])]
        self._slack = case["bus"][:, BUS_TYPE] == REF
        self._ends = case["branch"][:, [F_BUS, T_BUS]].real.astype(np.int64).T
        self._closed = case["internal"]["branch_is"]
        self._spans = dict(net._pd2ppc_lookups["branch"])

    def solve(
        self,
        given_mva: Complexes,
        shunt_mva: Complexes,
        holding: Bools,
        start_pu: Complexes,
        tolerance_pu: float,
    ) -> tuple[Complexes, Complexes] | None:
        """Return the voltages, and what each bus must give beyond `given_mva`; None if it diverges.

        `shunt_mva` is what further shunts draw at 1 pu. The `holding` buses keep their start's
        magnitude, and the slacks its angle too.
        """
        buses, slack = self._buses, self._slack
        s_pu, y_pu = given_mva[buses] / self._base_mva, shunt_mva[buses].conj() / self._base_mva
        v_pu, pq = start_pu[buses], ~slack & ~holding[buses]

        def mismatch_pu(v_pu: Complexes) -> Complexes:
            return v_pu * (self._ybus @ v_pu + y_pu * v_pu).conj() - s_pu

        short_pu, before_pu = mismatch_pu(v_pu), np.inf
        for spell in range(_SPELLS + 1):
            # Newton's own test, which a start that is the solution passes without its set-up.
            worst_pu = np.abs([short_pu.real * ~slack, short_pu.imag * pq]).max()
            if worst_pu < tolerance_pu:
                break
            if spell == _SPELLS or not worst_pu < before_pu / 2:
                return None
            kinds = (np.flatnonzero(kind) for kind in (slack, ~slack & ~pq, pq))
            options = self._options | {"tolerance_mva": tolerance_pu}
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # a diverging iteration is a result, not a warning
                v_pu, converged, *_ = newtonpf(
                    (self._ybus + diags(y_pu)).tocsr(), s_pu, v_pu, *kinds, self._case, options
                )
                short_pu, before_pu = mismatch_pu(v_pu), worst_pu
            if converged:
                break
        if (np.abs(v_pu) <= LOWEST_VM_PU).any():
            return None
        solved_pu, output_mva = np.full(self._size, np.nan + 0j), np.zeros(self._size, complex)
        solved_pu[buses] = v_pu
        output_mva[buses] = self._base_mva * (short_pu.real * slack + 1j * short_pu.imag * ~pq)
        return solved_pu, output_mva

    def flows_mva(self, v_pu: Complexes) -> Complexes:
        """Return the flow into each end of each of the grid's branches, shaped (2, branches)."""
        own_pu, flows_mva = v_pu[self._buses], np.zeros((2, len(self._closed)), complex)
        currents_pu = np.array([y_pu @ own_pu for y_pu in self._y_ends])
        flows_mva[:, self._closed] = self._base_mva * own_pu[self._ends] * currents_pu.conj()
        by_table = {table: flows_mva[:, slice(*span)] for table, span in self._spans.items()}
        return self._model.branches.flows_mva(by_table, np.nan_to_num(np.abs(v_pu)))
