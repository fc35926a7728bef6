"""A run's hour after each outage, by PYPOWER's admittances and Newton, with two-way Mvar limits."""

import warnings

import numpy as np
from pypower.api import makeYbus, newtonpf, ppoption
from pypower.idx_brch import BR_STATUS
from pypower.idx_bus import BUS_TYPE, PD, QD, REF, VMAX, VMIN
from pypower.idx_gen import GEN_STATUS, PG, QMAX, QMIN
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from rvsim.flow.opening import bridges
from rvsim.flow.power_flow import PowerFlow
from rvsim.grid.network import Network
from rvsim.inputs.scenario import study_from
from rvsim.results.export import OperatingPoint
from rvsim.results.export.matpower import to_matpower

TOLERANCE_PU = 1e-4
_QUIET = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-8, PF_MAX_IT=20)


def with_meshed_outages(tables, **keys):
    """The study with a `[security]` of every branch outage that cuts nothing off."""
    network = Network(study_from(tables).system)
    labels = np.array(network.grid.branch_labels)[network.live_branches & ~bridges(network)]
    return study_from(tables | {"security": {"outages": [f"branch:{k}" for k in labels], **keys}})


class SecondOpinion:
    """For MATPOWER grids in which every unit holds its own bus."""

    def __init__(self, study, hour, injections=None):
        system, self._security = study.system, study.security
        network, injections = (
            Network(system, hour.moment.outages),
            injections or hour.moment.injections,
        )
        flow = PowerFlow(network).solve(injections, hour.setting)
        self._case = to_matpower(OperatingPoint(network, injections, hour.setting, flow))[0]
        grid, self._start = system.grid, (flow.v_pu, flow.at_limit)
        self._case["bus"][:, 0], self._at = np.arange(network.size), grid.generators.bus
        self._case["branch"][:, :2] = np.transpose([grid.branches.from_bus, grid.branches.to_bus])
        self._set_point_pu = np.ones(network.size)
        self._set_point_pu[system.vm_buses] = hour.setting[system.part["vm"]]

    def breaches_pu(self, labels=None):
        """Return the insecure outages' largest breaches, and inf for those with no solution."""
        security, found = self._security, {}
        low, high = security.vm_pu or self._case["bus"][:, [VMIN, VMAX]].T
        for label, out in zip(security.labels, security.outages, strict=True):
            if labels is None or label in labels:
                vm_pu = self.vm_pu(out)
                found[label] = np.inf if vm_pu is None else np.nanmax([low - vm_pu, vm_pu - high])
        return {label: pu for label, pu in found.items() if pu > TOLERANCE_PU}

    def vm_pu(self, out):
        """Return the voltages, NaN where a bus is cut off, or None if there is no solution."""
        base_mva, bus = self._case["baseMVA"], self._case["bus"]
        gen, branch = self._case["gen"].copy(), self._case["branch"].copy()
        gen[list(out.generators), GEN_STATUS] = branch[list(out.branches), BR_STATUS] = 0
        ends = branch[branch[:, BR_STATUS] > 0, :2].astype(int).T
        island = connected_components(coo_matrix((ends[0] * 0 + 1, ends), (len(bus),) * 2))[1]
        slack = bus[:, BUS_TYPE] == REF
        live, running = island == island[slack], gen[:, GEN_STATUS] > 0
        units, p_pu, least_pu, most_pu = (
            np.bincount(self._at[running], gen[running, column], len(bus)) / base_mva
            for column in (GEN_STATUS, PG, QMIN, QMAX)
        )
        plant, load_pu = live & ~slack & (units > 0), (bus[:, PD] + 1j * bus[:, QD]) / base_mva
        y_pu, v_pu, side = (
            makeYbus(base_mva, bus, branch)[0],
            self._start[0],
            self._start[1] * plant,
        )
        for _ in range(30):
            holding = plant & (side == 0)
            v_pu = np.where(holding | slack, self._set_point_pu * v_pu / abs(v_pu), v_pu)
            s_pu = p_pu + 1j * np.select([side > 0, side < 0], [most_pu, least_pu]) - load_pu
            kinds = map(np.flatnonzero, (slack, holding, live & ~holding & ~slack))
            with warnings.catch_warnings(action="ignore"):
                v_pu, converged, _ = newtonpf(y_pu, s_pu, v_pu, *kinds, _QUIET)
            if not converged:
                return None
            q_pu, off_pu = (
                (v_pu * (y_pu @ v_pu).conj() + load_pu).imag,
                abs(v_pu) - self._set_point_pu,
            )
            beyond = 1 * (q_pu > most_pu + 1e-7) - (q_pu < least_pu - 1e-7)
            wanted = plant * np.where(side == 0, beyond, side * (side * off_pu <= 1e-8))
            if (wanted == side).all():
                return np.where(live, abs(v_pu), np.nan)
            side = wanted
        return None
