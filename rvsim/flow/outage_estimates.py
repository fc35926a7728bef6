"""Estimates of the states after outages, and the screen that says which may be near a limit."""

from typing import NamedTuple

import numpy as np

from rvsim.arrays import Bools, Floats, Ints
from rvsim.flow.limits import VM_TOLERANCE_PU
from rvsim.flow.newton import Newton
from rvsim.numerics.compensation import Compensation
from rvsim.numerics.lanes import Ratings
from rvsim.numerics.outage_estimates import Base, Estimates, Levers, Work, estimate, factorise_base
from rvsim.numerics.outage_flows import Changes
from rvsim.numerics.power_balance import derivatives

LANES = 32
_STEPS, _STEPS_WITHOUT_LIMITS = 4, 6  # without limits a step costs half as much
_MOST_ERROR_PU = 2e-3  # an estimate that converges more slowly may be hiding a collapse
_LEAST_ERROR_PU, _LEAST_LOADING_ERROR = 2e-5, 2e-3  # for what the levers' tolerances leave
_Q_TOLERANCE = 1e-5  # of a plant's range
_OFF_SET_POINT_PU = 1e-6


class Starts(NamedTuple):
    """For each outage, the estimate if its steps converged, or else the base case."""

    z: Floats
    at_limit: Ints
    estimated: Bools
    error_pu: Floats  # infinite where the screen may not trust it
    loading: Floats

    @property
    def vm_pu(self) -> Floats:
        size = self.at_limit.shape[1]
        return self.z[:, size : 2 * size]

    def near(self, watched: Bools, band_pu: Floats, most_loading: float) -> Bools:
        """By outage: whether a voltage may leave this band, or a loading pass this share."""
        vm_pu, error_pu = self.vm_pu, self.error_pu + _LEAST_ERROR_PU
        room_pu = np.minimum(vm_pu - band_pu[0], band_pu[1] - vm_pu)
        least_pu = room_pu.min(axis=1, where=watched, initial=np.inf) + VM_TOLERANCE_PU
        return ~((least_pu > error_pu) & (self.loading + _LEAST_LOADING_ERROR < most_loading))


class Estimator:
    """The factors of the base case that `newton` has just solved. It keeps that solver."""

    def __init__(self, newton: Newton, setting: Floats, q_limits: bool, with_loading: bool) -> None:
        network, eq, it = newton.network, newton.equations, newton.iterate
        self._network, self._it, self._q_limits = network, it, q_limits
        derivatives(eq, it)
        elimination, grid, branches = (
            newton.pattern.elimination,
            network.grid,
            network.grid.branches,
        )
        self._usable = factorise_base(elimination, it.blocks) and not it.capability_pu.any()
        branch_pu = np.zeros((len(branches) + 1, 4), complex)
        branch_pu[:-1] = network.admittances(setting).branch_pu.T
        branch_pu[:-1, ::3] += network.outer_pu.T
        ends = np.column_stack([np.append(branches.from_bus, 0), np.append(branches.to_bus, 0)])
        rated = np.flatnonzero(network.rated & with_loading)
        per_rating = np.divide(grid.base_mva, branches.ratings_mva[:, rated].T, order="C")
        ratings = Ratings(rated, per_rating, branches.rated_by_current[rated])
        self._base = Base(eq, elimination, it, ends, branch_pu, ratings)
        holders = np.bincount(network.target[network.regulated], minlength=network.size)
        self._grouped = network.sharing & (holders[network.target] > 1)
        self._levers = self._levers_of(np.flatnonzero(network.pv & ~self._grouped & q_limits))
        rows = len(it.unknown)
        self._work = Work(
            case=np.empty(LANES, np.int64),
            z=np.empty((len(it.z), LANES)),
            v=np.empty((2 * network.size, LANES)),
            x=np.empty((rows, LANES)),
            step_pu=np.empty((_STEPS if q_limits else _STEPS_WITHOUT_LIMITS, LANES)),
            loading=np.empty((2, len(rated), LANES)),
            compensation=Compensation(
                ends=np.empty((LANES, 2), np.int64),
                y_pu=np.empty((LANES, 4), complex),
                slopes=np.empty((LANES, 4, 4)),
                system=np.empty((LANES, 4, 12)),
                columns=np.empty((4, rows, LANES)),
                weights=np.empty((4, LANES)),
            ),
            s_pu=np.empty_like(it.s_pu),
            shares=np.empty_like(it.z),
            room_pu=np.empty_like(it.room_pu),
        )

    def _levers_of(self, buses: Ints) -> Levers:
        network, count = self._network, len(buses)
        of_bus = np.full(network.size, -1)
        of_bus[buses] = np.arange(count)
        range_pu = (network.q_max_mvar - network.q_min_mvar)[buses] / network.grid.base_mva
        return Levers(
            bus=buses,
            held=network.target[buses],
            of_bus=of_bus,
            q_tolerance_pu=_Q_TOLERANCE * np.clip(range_pu, 1e-4, 1),
            known=np.zeros(count, bool),
            response=np.empty((count, 2 * count)),
            state=np.empty(2 * count),
            limits_pu=np.empty((count, 2)),
            moves=np.empty(count),
            z=np.empty((len(self._it.z), 1)),
            x=np.empty((len(self._it.unknown), 1)),
        )

    def starts(self, changes: Changes, wanted: Bools) -> Starts:
        """Estimate those `wanted` outages that open one branch at most."""
        it, count, size = self._it, len(wanted), self._network.size
        case, opened = changes.opened.nonzero()
        branch = np.full(count, -1)
        branch[case] = opened
        simple = (np.bincount(case, minlength=count) <= 1) & ~self._beyond_the_levers(changes)
        found = Estimates(np.empty((count, len(it.z))), np.full(count, np.inf), np.zeros(count))
        cases = np.flatnonzero(wanted & simple & self._usable)
        estimate(self._base, self._levers, self._work, changes, cases, branch, found)
        estimated = np.isfinite(found.error_pu)
        found.z[~estimated] = it.z
        at_limit, plants, held = (
            np.tile(it.at_limit, (count, 1)),
            self._levers.bus,
            self._levers.held,
        )
        if len(plants):
            below_pu = it.set_point_pu[held] - found.z[:, size + held]
            at_limit[:, plants] = np.sign(below_pu) * (np.abs(below_pu) > _OFF_SET_POINT_PU)
            at_limit[~estimated] = it.at_limit
        found.error_pu[found.error_pu > _MOST_ERROR_PU] = np.inf
        if self._q_limits and self._grouped.any():
            found.error_pu[self._switches_a_group(found.z)] = np.inf
        return Starts(found.z, at_limit, estimated, found.error_pu, found.loading)

    def _beyond_the_levers(self, changes: Changes) -> Bools:
        """By outage: whether it cuts off a plant that holds another bus, or trips a unit of a
        plant that has no lever."""
        upset = np.asarray(changes.dead[:, self._network.sharing].any(axis=1))
        case = np.repeat(np.arange(len(upset)), np.diff(changes.first_row))
        upset[case[self._network.pv[changes.bus] & (self._levers.of_bus[changes.bus] < 0)]] = True
        return upset

    def _switches_a_group(self, z: Floats) -> Bools:
        """By estimate: whether a plant that shares its bus with others would switch."""
        eq, it, size = self._base.eq, self._it, self._network.size
        plants = np.flatnonzero(self._grouped)
        side, group, target = it.at_limit[plants], eq.group[plants], self._network.target[plants]
        vm_pu, q_pu = z[:, size + plants], z[:, 3 * size + plants]
        fixed, linear, square = eq.q_limit_pu[plants].T[:, :, None]
        low, high = fixed + it.moved_pu[plants].T[:, None] + vm_pu * (linear + vm_pu * square)
        asked_pu = eq.share[plants] * z[:, 4 * size + group]
        above_pu = z[:, size + target] - it.set_point_pu[target]
        past = np.where(np.isin(group, group[side == 0]), q_pu - asked_pu, above_pu)
        moves = (linear != 0).any(axis=0) | (square != 0).any(axis=0)
        released = ((side * past > 0) & (high > low)) | ((side != 0) & moves)
        return np.where(side == 0, (q_pu < low) | (q_pu > high), released).any(axis=1)
