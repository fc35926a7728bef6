"""Each hour's margins, sized by power flows at the forecast's likely errors."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from rvsim.arrays import Bools, Floats, real_sum_by
from rvsim.control.spread import LOAD, PV, WIND, Spread
from rvsim.control.swings import Outcome, Trial, drop_and_rise, parts, tried
from rvsim.flow.margins import Margins
from rvsim.grid.injections import Injections
from rvsim.grid.moment import Moment
from rvsim.scenario.observation import Observation
from rvsim.scenario.study import ForecastSettings, Study
from rvsim.scheduling.pool import Pool

# A unit that reaches its limit may add this to a bus's swing. More is a state near collapse, which
# calls for reactive reserve and not for a margin.
_MOST_ADDED_PU = 0.01
_CUSHION = 1.1  # on a swing that is sure to come, since it is found at the last hour's setting
# Where most units stand at their reserve, they all reach their limits at once, and just beyond that
# there may be no power flow. So the reserve outlasts the extremes.
_RESERVE_FACTOR = 1.3
_SLIGHT = 1e-3  # of a direction's largest hour: less would be lost in the flow's tolerance
_SURPRISE_PU = 0.002  # a smaller excess at the extremes is not worth another plan
_MOST_LOADING = 0.03  # of a rating: voltage control can seldom take more off a branch
_MENDING_SHARE = 0.05  # of each plant's Mvar range: the reserve that each mending adds


class Sizing:
    """The margins of one plan. With `by_bus` off, only the slacks' Mvar get any from the spread."""

    def __init__(self, known: Study, pool: Pool, spread: Spread, by_bus: bool) -> None:
        self._known, self._pool, self._spread, self._by_bus = known, pool, spread, by_bus
        size_mva = _series_mva(known)
        found = [one for one in spread.directions(size_mva) if one.rows.any()]
        self._certain = np.array([one.certain for one in found], bool)
        # Each direction is tried down and up, in the first hour that has it. Other hours scale it.
        self._changes, self._scales = list[Injections](), list[Floats]()
        for direction in found:
            for rows in (spread.possible(-direction.rows), spread.possible(direction.rows)):
                mva = np.abs(rows) @ size_mva
                first = int(np.argmax(mva > _SLIGHT * mva.max()))
                self._changes.append(self._injections(rows[first]))
                # An error that is cut off at no output or at the peak is often just that large.
                by_chance = mva / np.maximum(np.abs(direction.rows) @ size_mva, 1e-30)
                by_chance *= not direction.certain
                shares = np.array([_CUSHION * (1 - by_chance), by_chance])
                self._scales.append(shares * mva / (mva[first] or 1.0))
        # Of the errors that are as likely as the margins allow, these move the net load the most.
        rows = np.array([one.rows[0] for one in found]).reshape(len(found), len(size_mva))
        net_mva = rows @ np.where(spread.kind == LOAD, size_mva, -size_mva)
        norm_mva = np.linalg.norm(net_mva[~self._certain]) or 1.0
        self._heaviest = np.where(self._certain, np.sign(net_mva), net_mva / norm_mva) @ rows

    def _injections(self, change: Floats) -> Injections:
        return self._known.profile.injections(self._known.system.grid, change).plus(self._none, -1)

    @cached_property
    def _none(self) -> Injections:
        """What follows no series."""
        zeros = np.zeros(len(self._spread.kind))
        return self._known.profile.injections(self._known.system.grid, zeros)

    @cached_property
    def extremes(self) -> list[Injections]:
        """The changes to the first hour's lightest and heaviest likely load."""
        sides = (self._spread.possible(side * self._heaviest)[0] for side in (-1, 1))
        return [self._injections(change) for change in sides] if self._heaviest.any() else []

    def sunniest(self, hour: Moment) -> Injections | None:
        """Return the first hour with as much wind and PV as is likely, if that is more."""
        spread = self._spread
        more = spread.possible(spread.error + np.abs(spread.movement))[0]
        more *= np.isin(spread.kind, (PV, WIND))
        return hour.injections.plus(self._injections(more)) if more.any() else None

    def margins(
        self, least: Margins, hour: Moment, setting: Floats, seen: Observation | None
    ) -> tuple[Margins, ...]:
        """Return `least` with each hour's swings, as they are at the first `hour` and `setting`."""
        system, hours = self._known.system, len(self._spread.error)
        if not self._changes:
            return (least,) * hours
        # Every unit holds its voltage, as its reserve will let it. No cap or curve softens a swing.
        at_slack = _slack_buses(self._known)
        loose, start = setting.copy(), seen.flow.start if seen else None
        loose[system.part["p"]][system.p_is_cap] = np.nan
        dispatched = system.part["q"]
        loose[dispatched] = np.where(system.held, loose, np.nan_to_num(loose))[dispatched]
        trials = [Trial(hour, loose, self._changes, False, start)]
        # Some units cannot keep their reserve. The last state shows which, and what that does.
        if seen and start and self.extremes and len(system.vm_buses) > at_slack.sum():
            trials.append(Trial(seen.moment, setting, self.extremes, True, start))
        held, *limited = self._pool.map(tried, [trials])[0]
        if not held.solved:
            return (replace(least, vm_pu=least.vm_pu or ForecastSettings.vm_margin_pu),) * hours
        swings, (vm, mvar, loading) = self._combined(held), parts(len(at_slack))
        for outcome in limited:
            added = np.maximum(drop_and_rise(outcome.moved) - swings[0], 0.0)
            added[:, vm] = np.minimum(added[:, vm], _MOST_ADDED_PU)
            added[:, mvar] *= at_slack
            swings += added
        swings[:, :, mvar] *= np.where(at_slack, 1.0, _RESERVE_FACTOR * self._by_bus)
        # Single precision, since methods store each hour's margins with its solutions.
        swings, rated = swings.astype(np.float32), self._by_bus and swings[..., loading].any()
        return tuple(
            replace(
                least,
                swing_pu=swing[:, vm].copy() if self._by_bus else None,
                swing_mvar=swing[:, mvar].copy(),
                rise_loading=np.minimum(swing[1, loading], _MOST_LOADING) if rated else None,
            )
            for swing in swings
        )

    def _combined(self, outcome: Outcome) -> Floats:
        """Return the swings as (hours, drop or rise, quantities)."""
        scales = np.array(self._scales).reshape(len(self._certain), 2, 2, -1, 1)
        moved = outcome.moved.reshape(len(self._certain), 2, 1, *outcome.base.shape)
        sums, squares = np.zeros((2, 2, scales.shape[3], *outcome.base.shape))
        for scale, change in zip(scales, moved, strict=True):
            if scale[:, 0].any():
                sums += drop_and_rise(scale[:, 0] * change)
            squares += drop_and_rise(scale[:, 1] * change) ** 2
        return (sums + np.sqrt(squares)).swapaxes(0, 1)

    def tested(
        self, margins: Margins, hour: Moment, setting: Floats, seen: Observation | None
    ) -> tuple[tuple[int, float], Margins | None]:
        """Solve a planned setting at the forecast's extremes.

        Returns its faults (flows with no solution, then pu beyond the voltage limits), and the
        margins with which to plan again, or None if wider ones would not help.
        """
        if not self.extremes:
            return (0, 0.0), None
        trial = Trial(hour, setting, self.extremes, True, seen.flow.start if seen else None)
        (outcome,) = self._pool.map(tried, [[trial]])[0]
        unsolved = int(np.isnan(outcome.moved).any(axis=1).sum()) + (not outcome.solved)
        buses = self._known.system.grid.buses
        vm_pu = outcome.base[vm := parts(len(buses))[0]]
        low_pu, high_pu = margins.vm_bands_pu(np.array([buses.vm_min_pu, buses.vm_max_pu]))[0]
        swing_pu = drop_and_rise(outcome.moved[:, vm])
        excess_pu = np.where(vm_pu > 0, swing_pu - [vm_pu - low_pu, high_pu - vm_pu], 0.0)
        faults = unsolved, float(excess_pu.max(initial=0.0))
        wider_pu, surprised = margins.swing_pu, False
        if wider_pu is not None:
            unforeseen_pu = swing_pu - wider_pu - margins.vm_pu
            surprised = np.minimum(excess_pu, unforeseen_pu).max() > _SURPRISE_PU
            wider_pu = wider_pu + np.clip(unforeseen_pu, 0.0, _MOST_ADDED_PU)
        # With no flow at the forecast, the method has failed or the hour has no solution at all.
        if not outcome.solved or not (unsolved or surprised):
            return faults, None
        share = np.zeros(len(buses)) if margins.reserve_share is None else margins.reserve_share
        share = np.maximum(share, np.minimum(share + _MENDING_SHARE, 0.25))
        return faults, replace(margins, swing_pu=wider_pu, reserve_share=share)


def _slack_buses(known: Study) -> Bools:
    units = known.system.grid.generators
    return np.isin(np.arange(len(known.system.grid.buses)), units.bus[units.slack])


def _series_mva(known: Study) -> Floats:
    """Return, by series, the MW and Mvar that follow it at a factor of 1."""
    profile, grid = known.profile, known.system.grid
    nominal, units, q_series = profile.nominal(grid), grid.generators, profile.generator_q_series
    load_mva = nominal.load_mva * grid.loads.in_service
    own_mva = nominal.generation_mva * units.in_service
    q_series = profile.generator_series if q_series is None else q_series
    series = np.hstack([profile.load_p_series, profile.load_q_series])
    series = np.hstack([series, profile.generator_series, q_series])
    sizes = np.hstack([load_mva.real, load_mva.imag, own_mva.real, own_mva.imag * ~units.regulates])
    return real_sum_by(series[series >= 0], np.abs(sizes[series >= 0]), profile.actual.shape[1])
