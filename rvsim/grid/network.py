"""A system under one set of outages: its energised part, and its admittances at any setting."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from rvsim.arrays import Bools, Complexes, Floats, Ints, real_sum_by, sum_by
from rvsim.grid.balance import Balance, with_stand_ins
from rvsim.grid.injections import Injections
from rvsim.grid.model import INTACT, Grid, Outages, Regulation
from rvsim.grid.system import System
from rvsim.grid.ties import find_ties

_LEAST_SHARE = 1e-3  # a plant with none still regulates when it is the last that can


@dataclass(frozen=True, eq=False)
class Admittances:
    """The branch and shunt admittances at one setting."""

    branch_pu: Complexes  # (4, branches): ff, ft, tf, tt; zero if dead; without `outer_pu`
    shunt_pu: Complexes  # by bus, banks included


class YbusPattern:
    """The entries of a grid's admittance matrix, by column. Outages leave zeros in it."""

    def __init__(self, grid: Grid) -> None:
        f, t, size = grid.branches.from_bus, grid.branches.to_bus, len(grid.buses)
        rows = np.concatenate([f, f, t, t, np.arange(size)])
        columns = np.concatenate([f, t, f, t, np.arange(size)])
        # `entry` is where each branch's ff, ft, tf and tt go, and then each bus's shunt.
        keys, self.entry = np.unique(columns * size + rows, return_inverse=True)
        self.columns, self.rows = np.divmod(keys, size)
        self.starts: Ints = np.searchsorted(self.columns, np.arange(size + 1))

    def islands(self, closed: Bools) -> Ints:
        """Return a label for each bus, which is equal where the `closed` branches connect them."""
        size, used = len(self.starts) - 1, np.zeros(len(self.rows), bool)
        used[self.entry[: 4 * len(closed)].reshape(4, -1)[1:3, closed]] = True
        rows, starts = self.rows[used], np.append(0, np.cumsum(used))[self.starts]
        pattern = np.ones(len(rows)), rows.astype(np.int32), starts.astype(np.int32)
        # The matrix is symmetric, and SciPy finds strong components without transposing it.
        return connected_components(csr_array(pattern, (size, size)), connection="strong")[1]


ybus_pattern = lru_cache(4)(YbusPattern)


class Network:
    """A system under some outages. All arrays keep the grid's full length.

    *Live* means connected to a slack unit. Those have three roles:

    - `infeed` is their buses: each holds its voltage with any Mvar.
    - `reference` is the buses whose angle is fixed: every infeed or, under a shared slack, the
      first of each island.
    - `balance` says which units make up the MW under a shared slack. Where it is None, the slack
      units do.
    """

    def __init__(self, system: System, outages: Outages = INTACT) -> None:
        self.system, self.grid, self.outages = system, system.grid, outages
        buses, branches, units = self.grid.buses, self.grid.branches, self.grid.generators
        self.size, self.ties = len(buses), find_ties(self.grid)
        closed = _without(branches.in_service, outages.branches)
        closed &= buses.in_service[branches.from_bus] & buses.in_service[branches.to_bus]
        running = _without(units.in_service, outages.generators) & buses.in_service[units.bus]

        island = ybus_pattern(self.grid).islands(closed)
        self.slack_units: Bools = (
            with_stand_ins(system, island, running)
            if system.participation
            else running & units.slack
        )
        self.infeed: Ints = np.unique(units.bus[self.slack_units])
        self.live: Bools = np.bincount(island[self.infeed], minlength=self.size)[island] > 0
        self._cut_off = np.flatnonzero(buses.in_service & ~self.live)
        self.live_branches: Bools = closed & self.live[branches.from_bus]
        self.live_units: Bools = running & self.live[units.bus]
        self.reference: Ints = self.infeed
        self.balance: Balance | None = None
        if system.participation and len(self.infeed):
            self.reference = self.infeed[np.sort(np.unique(island[self.infeed], True)[1])]
            self.balance = Balance(
                system, island, self.reference, self.live_units, self.slack_units
            )
        # A unit that is cut off from the bus that it regulates gives its scheduled Mvar.
        connected = island[self.grid.regulated_bus] == island[units.bus]
        self.regulating: Bools = self.live_units & units.regulates & connected
        self.regulated: Bools = self.by_bus(self.regulating) > 0  # buses with a regulating unit
        self.pv: Bools = self.regulated.copy()
        self.pv[self.infeed] = False
        # By plant: its limits at 1 pu, where its capability curves are widest.
        self.q_min_mvar, self.q_max_mvar = self.by_plant(self.grid.capability.widest_mvar)
        self.watched: Bools = self.live & self.grid.limited  # buses whose voltage limits count
        self.rated: Bools = self.live_branches & branches.has_rating & system.branch_limits
        self._prepare_regulation()
        self._prepare_branches()
        self._prepare_banks()

    def by_bus(self, by_unit: Floats | Bools) -> Floats:
        return real_sum_by(self.grid.generators.bus, by_unit, self.size)

    def by_plant(self, limits_mvar: Floats) -> Floats:
        """Sum the lower and the upper limits of each bus's regulating units."""
        return np.array([self.by_bus(np.where(self.regulating, q, 0.0)) for q in limits_mvar])

    def _prepare_regulation(self) -> None:
        """A *plant* is the regulating units of one bus. The arrays are by the plant's bus."""
        grid, units, on = self.grid, self.grid.generators, self.regulating
        self.target: Ints = np.arange(self.size)  # the bus that the plant holds
        self.target[units.bus[on]] = grid.regulated_bus[on]
        self.controlled: Bools = np.zeros(self.size, bool)  # the buses that some plant holds
        self.controlled[self.target[self.regulated]] = True
        # The plants that hold another bus, or share their own with such a plant.
        self.sharing: Bools = np.zeros(self.size, bool)
        self.q_share: Floats = self.regulated.astype(float)  # of its target's Mvar
        # (lower or upper limit, power 1 or 2, buses): the part of a limit that goes with V^power.
        self.q_limit_terms_mvar: Floats = np.zeros((2, 2, self.size))
        self.unit_q_limit_terms_mvar: Floats = np.zeros((2, 2, len(units)))  # the same by unit
        self.unit_q_share: Floats = np.full(len(units), Regulation.share, float)  # its weight
        if grid.regulation:
            remote = self.target[self.target != np.arange(self.size)]
            self.sharing = self.regulated & np.isin(self.target, remote)
            share = [max(one.share, _LEAST_SHARE) for one in grid.regulation.values()]
            self.unit_q_share[list(grid.regulation)] = share
            weight = self.by_bus(self.unit_q_share * on)
            total = real_sum_by(self.target, weight, self.size)[self.target]
            self.q_share = weight / np.where(total > 0, total, 1)
            for side, limit_mvar in enumerate((units.q_min_mvar, units.q_max_mvar)):
                for power in (1, 2):
                    scales = on & (grid.limit_exponent == power) & np.isfinite(limit_mvar)
                    terms_mvar = np.where(scales, limit_mvar, 0.0)
                    self.unit_q_limit_terms_mvar[side, power - 1] = terms_mvar
                    self.q_limit_terms_mvar[side, power - 1] = self.by_bus(terms_mvar)

    def narrowing_mvar(self, p_mw: Floats) -> Floats:
        """Return what capability curves add to `q_min_mvar` and `q_max_mvar` at the units' MW."""
        capability = self.grid.capability
        if not len(units := capability.units):
            return np.zeros((2, self.size))
        moved_mvar = np.zeros((2, len(p_mw)))
        moved_mvar[:, units] = capability.at(p_mw)[:, units] - capability.widest_mvar[:, units]
        return self.by_plant(moved_mvar)

    def q_limits_mvar(self, vm_pu: Floats, p_mw: Floats) -> Floats:
        """Return each plant's lower and upper limit, at the buses' voltages and the units' MW."""
        vm_pu = np.nan_to_num(vm_pu, nan=1.0)
        moved_mvar = (self.q_limit_terms_mvar * [vm_pu - 1, vm_pu**2 - 1]).sum(axis=1)
        moved_mvar += self.narrowing_mvar(p_mw)
        return np.array([self.q_min_mvar, self.q_max_mvar]) + moved_mvar

    def _prepare_branches(self) -> None:
        """Each entry of a tapped branch is a constant times a power of its tap's value."""
        branches = self.grid.branches
        ratio = {"from": branches.ratio.copy(), "to": branches.ratio_to.copy()}
        exponent = {side: np.zeros(len(branches)) for side in ratio}
        self.branch_tap: Ints = np.full(len(branches), -1)
        for k, tap in enumerate(self.system.taps):
            for winding in tap.windings:
                ratio[winding.side][winding.branch] = winding.scale
                exponent[winding.side][winding.branch] = winding.exponent
                self.branch_tap[winding.branch] = k
        live = self.live_branches
        forward = 1 / np.where(live, self.ties.z_pu, 1)
        back = 1 / np.where(live, self.ties.z_back_pu, 1)
        near, far = ratio["from"] * np.exp(1j * np.deg2rad(branches.shift_deg)), ratio["to"]
        self.unit_ratio: Complexes = np.array([near, far])  # at each end, with its tap at 1
        self.unit_branch_pu: Complexes = live.astype(complex) * np.array(
            [
                (forward + branches.y_from_pu) / ratio["from"] ** 2,
                -forward / (near.conj() * far),
                -back / (near * far),
                (back + branches.y_to_pu) / far**2,
            ]
        )
        self.outer_pu: Complexes = branches.outer_pu * live  # adds to ff and tt, at any ratio
        both = exponent["from"] + exponent["to"]
        self.tap_power: Floats = -np.array([2 * exponent["from"], both, both, 2 * exponent["to"]])
        self._tapped = np.flatnonzero(self.branch_tap >= 0)
        self._tap_of, self._tap_power = (
            self.branch_tap[self._tapped],
            self.tap_power[:, self._tapped],
        )

    def _prepare_banks(self) -> None:
        banks, base_mva = self.system.banks, self.grid.base_mva
        self.bank_bus: Ints = np.array([bank.bus for bank in banks], np.int64)
        self.bank_pu_per_mvar: Complexes = (
            np.array([bank.mw_per_mvar + 1j for bank in banks], complex) / base_mva
        )
        included = self.bank_pu_per_mvar * np.array([bank.included_mvar for bank in banks])
        self.fixed_shunt_pu: Complexes = self.grid.buses.shunt_mva / base_mva - sum_by(
            self.bank_bus, included, self.size
        )

    def admittances(self, setting: Floats) -> Admittances:
        self.grid.require_balanced("an admittance matrix")
        branch_pu = self.unit_branch_pu.copy()
        branch_pu[:, self._tapped] *= setting[self._tap_of] ** self._tap_power
        banks_pu = self.bank_pu_per_mvar * setting[self.system.part["shunt"]]
        return Admittances(
            branch_pu, self.fixed_shunt_pu + sum_by(self.bank_bus, banks_pu, self.size)
        )

    def ybus_entries(self, setting: Floats) -> Complexes:
        """Return the admittance matrix's entries, in the order of `ybus_pattern`."""
        pattern, y = ybus_pattern(self.grid), self.admittances(setting)
        y.branch_pu[::3] += self.outer_pu
        parts = np.concatenate([y.branch_pu.ravel(), y.shunt_pu * self.live])
        return sum_by(pattern.entry, parts, len(pattern.rows))

    def dispatch(
        self,
        injections: Injections,
        setting: Floats,
        vm_pu: Floats | None = None,
        q_limits: bool = True,
    ) -> tuple[Floats, Floats]:
        """Return each unit's MW, and its Mvar unless it regulates a voltage.

        Each is the setting's if that has one, else an inverter's by its mode, else the schedule.
        Inverters that follow a Q(U) curve give 0 unless the buses' `vm_pu` is given.
        """
        system = self.system
        p_mw, q_mvar = injections.gen_p_mw.copy(), injections.gen_q_mvar.copy()
        for output, units, kind in ((p_mw, system.p_units, "p"), (q_mvar, system.q_units, "q")):
            if len(units):
                wanted = setting[system.part[kind]]
                output[units] = np.where(np.isnan(wanted), output[units], wanted)
        if len(caps := system.curtailable):
            p_mw[caps] = np.minimum(p_mw[caps], injections.gen_p_mw[caps])
        if system.inverters:
            np.clip(p_mw, -system.most_mw, system.most_mw, out=p_mw)
        if q_limits and self.grid.clipped_units:
            units = np.array(self.grid.clipped_units)
            units = np.setdiff1d(units, system.inverter_table.units) if system.inverters else units
            q_mvar[units] = np.clip(q_mvar[units], *self.grid.capability.at(p_mw)[:, units])
        if self.grid.q_curves and len(system.q_units):  # no order takes a unit beyond its curve
            ordered = system.q_units[~np.isnan(setting[system.part["q"]])]
            units = np.intersect1d(ordered, self.grid.capability.units)
            q_mvar[units] = np.clip(q_mvar[units], *self.grid.capability.at(p_mw)[:, units])
        if system.inverters:
            table = system.inverter_table
            units = table.units
            own_pu = None if vm_pu is None else np.nan_to_num(self.grid.unit_vm_pu(vm_pu)[units])
            if own_pu is not None and table.mw_curves:
                p_mw[units] = np.minimum(p_mw[units], table.most_mw(own_pu))
            by_mode, most = (
                table.wanted_mvar(p_mw[units], own_pu),
                table.capability_mvar(p_mw[units]),
            )
            wanted = np.where(self._following(setting), by_mode, q_mvar[units])
            q_mvar[units] = np.clip(wanted, -most, most)
        return p_mw * self.live_units, q_mvar * (self.live_units & ~self.regulating)

    def curve_capability_mvar(self, p_mw: Floats, setting: Floats) -> Floats:
        """Return each inverter's capability at the units' `p_mw`; 0 unless it now follows Q(U)."""
        table = self.system.inverter_table
        on_curve = table.q_of_v & self._following(setting) & self.live_units[table.units]
        return table.capability_mvar(p_mw[table.units]) * on_curve

    def _following(self, setting: Floats) -> Bools:
        """Return whether each inverter follows its mode, for want of a dispatch."""
        system, following = self.system, np.ones(len(self.live_units), bool)
        following[system.q_units] = np.isnan(setting[system.part["q"]])
        return following[system.inverter_table.units]

    def unserved_mw(self, injections: Injections) -> float:
        """Return the demand at buses that are in service but cut off from every slack."""
        if not len(self._cut_off):
            return 0.0
        return float(np.maximum(injections.load_mva[:, self._cut_off].real.sum(axis=0), 0).sum())


def _without(in_service: Bools, out: frozenset[int]) -> Bools:
    left = in_service.copy()
    left[list(out)] = False
    return left
