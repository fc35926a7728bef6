"""The one setting of least cost that keeps the limits over a stretch of hours.

A typical hour is solved with each limit narrowed by its own swing over the stretch. Power flows of
all the hours then judge the result, and small steps repair and improve it.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.flow.limits import LOADING
from rvsim.flow.margins import Margins
from rvsim.grid.system import System
from rvsim.opf.problem import SMALL_BUSES, Problem, Solution
from rvsim.scheduling.allowance import charge
from rvsim.scheduling.hour_cache import margins_of
from rvsim.scheduling.hourly import pinned
from rvsim.scheduling.nudging import improved, repaired
from rvsim.scheduling.prices import moves_priced
from rvsim.scheduling.protocol import Request
from rvsim.scheduling.ramp import Bounds, hour_bounds
from rvsim.scheduling.stretch import Held, Stretch
from rvsim.scheduling.thinning import Thinning

_LARGE_BUSES = 1000  # beyond this, three solves and a few repairs
_DIVE_GROUPS, _REPAIRS, _LARGE_REPAIRS, _IMPROVEMENTS = 3, 8, 4, 15
_FEW_DEVICES, _FEW_TRIALS, _TRIALS = 3, 60, 4  # a few devices are stepped in every combination
_LASTING_LOADING = 1.05
_RESERVE_SHARE = 0.2  # of each plant's Mvar range, at each end
_RETUNED_OPTIONS = 3  # of those with fewer orders
# Of a large grid's bands, on each side, before and after the first solve. Narrower ones are slow.
_MOST_SWING_SHARES = (0.15, 0.4)


def best_setting(stretch: Stretch) -> Held:
    """Return the best setting of the devices and the voltage set points. The others stay."""
    best, system = _Search(stretch).best(), stretch.system
    if not (system.order_price or system.dead_bands.any()):
        return best
    thinning, price_mwh = Thinning(stretch, best), system.weights.order_mwh
    best = thinning.dead_banded()
    if not price_mwh:
        return best

    def cost_mwh(held: Held) -> float:
        return held.objective_mwh + changes_mwh(system, stretch.request, held.setting[None])

    options = [best, *thinning.sparser(best.setting), *thinning.options([stretch.request.setting])]
    options.sort(key=cost_mwh)
    if len(system.grid.buses) <= _LARGE_BUSES:
        options += map(thinning.retuned, options[:_RETUNED_OPTIONS])
    return thinning.pruned(min(options, key=cost_mwh), price_mwh)


def reachable(stretch: Stretch) -> Bounds:
    """Return each control's range in the first hour, within its ramp and its budget."""
    system, request, allowance = stretch.system, stretch.request, stretch.request.allowance
    ranges, p = np.array(hour_bounds(system, request, 0)), system.part["p"]
    limited = allowance.count == "steps" and not allowance.cyclic
    steps = (allowance.remaining if limited else system.last - system.first) * ~allowance.frozen(0)
    ends = np.clip(allowance.positions + np.array([-steps, steps]), system.first, system.last)
    devices = system.part["devices"]
    ends = np.sort(system.values(ends), axis=0)
    ranges[:, devices] = np.where(request.held[devices], request.setting[devices], ends)
    ranges[:, p] = request.setting[p]
    return ranges[0], ranges[1]


def changes_mwh(system: System, request: Request, settings: Floats) -> float:
    """Return the price of a plan's moves and orders."""
    orders = system.orders(np.vstack([request.setting, settings[:-1]]), settings).sum()
    return _moves_mwh(system, request, settings) + system.weights.order_mwh * float(orders)


def _moves_mwh(system: System, request: Request, settings: Floats) -> float:
    charges = request.allowance.charges(system.positions(settings))
    return float(charges.sum(axis=0) @ system.weights.move_mwh)


class _Search:
    def __init__(self, stretch: Stretch) -> None:
        self._stretch, self._system, self._request = stretch, stretch.system, stretch.request
        self._bounds, q = reachable(stretch), self._system.part["q"]
        self._bounds[0][q] = self._bounds[1][q] = self._request.setting[q]
        buses = len(self._system.grid.buses)
        self._small, self._large = buses <= SMALL_BUSES, buses > _LARGE_BUSES
        self._standing = stretch.at(self._request.setting)
        self._typical, self._last = _typical(stretch, self._standing), list[Solution]()
        self._margins = margins_of(self._request)
        self._narrow(self._standing)

    def best(self) -> Held:
        stretch, system = self._stretch, self._system
        if not (self._bounds[0] < self._bounds[1]).any():
            return self._standing
        positions = np.full(len(system.devices), np.nan)
        if (found := self._solved(positions, measure=True)) is None:
            self._margins = margins_of(self._request)  # the standing setting's swings may mislead
            found = self._solved(positions, measure=True)
        if found and not all(flow.converged for flow in stretch.at(self._setting(found)).flows):
            # The plants must have the Mvar to follow the load into the hours with no solution.
            kept = self._margins.reserve_share
            share = np.full(len(system.grid.buses), _RESERVE_SHARE)
            share = share if kept is None else np.maximum(share, kept)
            self._margins = replace(self._margins, reserve_share=share)
            found = self._solved(positions, measure=True) or found
        if found and system.devices:
            found = self._dived(positions, found)
        elif found:
            found = self._solved(positions) or found
        best = self._standing
        if found:
            best = self._without_lasting(stretch.at(self._whole(found)))
        best = self._cheapest(self._repaired(best), self._standing)
        if best is self._standing and found and not self._large:
            best = self._repaired(best)
        if self._small and system.devices:
            best = self._stepped(best)
        return best if self._large else self._improved(best)

    def _cheapest(self, *options: Held) -> Held:
        given = self._system, self._request
        return min(options, key=lambda one: one.cost_mwh + _moves_mwh(*given, one.setting[None]))

    def _solved(self, positions: Ints | Floats, measure: bool = False) -> Solution | None:
        """Solve the typical hour. With `measure`, the swings are then taken at its solution."""
        hour = self._stretch.hours[self._typical]
        problem = Problem(hour, *pinned(self._system, self._bounds, positions), self._margins)
        if self._last:
            problem = replace(problem, start=self._last[0].start, lasting=self._last[0].lasting)
        if self._large:
            problem = replace(problem, rough=bool(np.isnan(positions).any()), optional=True)
        if not (found := self._stretch.solvers.opf(hour.outages).solve(problem)).solved:
            return None
        self._last = [found]
        if measure:
            self._narrow(self._stretch.at(self._setting(found)))
        return found

    def _setting(self, found: Solution) -> Floats:
        low, high = self._bounds
        return np.where(low < high, found.setting, low)

    def _whole(self, found: Solution) -> Floats:
        system, (low, high) = self._system, self._bounds
        setting = self._setting(found)
        return np.where(low < high, system.placed(setting, system.positions(setting)), low)

    def _narrow(self, held: Held) -> None:
        """Take as margins the most that any hour, with its margins, departs from the typical."""
        stretch, typical = self._stretch, held.flows[self._typical]
        if not typical.converged:
            return

        def figures(k: int) -> Floats:
            network, flow = stretch.limits[k].network, held.flows[k]
            return np.array([flow.vm_pu, network.by_bus(flow.gen_q_mvar * network.regulating)])

        base, network = figures(self._typical), stretch.limits[self._typical].network
        counted = np.array([network.watched, np.isin(np.arange(network.size), network.infeed)])
        swings = np.zeros((2, *base.shape))
        for k, hour in enumerate(stretch.hours):
            moved = np.nan_to_num(figures(k) - base) * counted
            own = _swings(margins_of(self._request, hour), network.size)
            np.maximum(swings, own + np.array([-moved, moved]), out=swings)
        if self._large:
            buses = self._system.grid.buses
            share = _MOST_SWING_SHARES[held is not self._standing]
            swings[:, 0] = np.minimum(swings[:, 0], share * (buses.vm_max_pu - buses.vm_min_pu))
        self._margins = replace(self._margins, swing_pu=swings[:, 0], swing_mvar=swings[:, 1])

    def _dived(self, positions: Floats, relaxed: Solution) -> Solution:
        """Round the devices in groups, after keeping in place those whose move would not pay."""
        system, allowance, found = self._system, self._request.allowance, relaxed
        if moves_priced(system) and not (self._large or allowance.cyclic):
            steps = system.relaxed_positions(relaxed.setting) - allowance.positions
            if unmoved := self._solved(allowance.positions):
                slope_mw = unmoved.slope[: len(steps)] * system.step
                gain_mwh = -self._stretch.weights.sum() * slope_mw * steps / 2
                price_mwh = system.weights.move_mwh * charge(allowance.count, np.rint(steps))
                if (idle := (gain_mwh < price_mwh) & (not unmoved.needs_repair)).any():
                    positions[idle] = allowance.positions[idle]
                    found = self._solved(positions) or relaxed
        groups = 1 if self._large else min(_DIVE_GROUPS, len(positions))
        for first in range(groups):
            positions[first::groups] = system.positions(found.setting)[first::groups]
            found = self._solved(positions, first == 0) or found
        return self._solved(positions) or found if groups == 1 else found

    def _without_lasting(self, held: Held) -> Held:
        """Stop chasing overloads that are plainly of active power."""
        stretch, excused = self._stretch, []
        for limits, values, before in zip(
            stretch.limits, held.values, self._standing.values, strict=True
        ):
            at, own = limits.places[LOADING], np.full(len(values), np.nan)
            own[at[np.fmin(values, before)[at] > _LASTING_LOADING]] = np.inf
            excused.append(own)
        self._standing = stretch.excusing(self._standing, excused)
        return stretch.excusing(held, excused)

    def _at_positions(self, held: Held) -> Bounds:
        return pinned(self._system, self._bounds, self._system.relaxed_positions(held.setting))

    def _repaired(self, held: Held) -> Held:
        rounds = _LARGE_REPAIRS if self._large else _REPAIRS
        return repaired(self._stretch, held, self._bounds, rounds, np.zeros(len(held.setting)))

    def _improved(self, held: Held) -> Held:
        return improved(self._stretch, held, self._at_positions(held), _IMPROVEMENTS)

    def _stepped(self, best: Held) -> Held:
        """Try the neighbouring positions that promise most, each with its own set points."""
        system, stretch = self._system, self._stretch
        low, high = (bound[system.part["devices"]] for bound in self._bounds)
        few = np.count_nonzero(low < high) <= _FEW_DEVICES
        seen, left = {system.positions(best.setting).tobytes()}, _FEW_TRIALS if few else _TRIALS
        while left > 0:
            here, before = system.positions(best.setting), best
            self._narrow(best)
            if (centre := self._solved(here)) is None:
                break
            if few:
                ways = np.array([*product(*[(0, -1, 1) if free else (0,) for free in low < high])])
            else:
                ways = np.vstack([sign * np.eye(len(here), dtype=np.int64) for sign in (-1, 1)])
            options = np.clip(here + ways, system.first, system.last)
            values = system.values(options)
            options = options[((values >= low - 1e-9) & (values <= high + 1e-9)).all(axis=1)]
            promise_mwh = self._day_mwh(centre, options, here)
            for positions in options[np.argsort(promise_mwh, kind="stable")]:
                if positions.tobytes() in seen or (left := left - 1) < 0:
                    continue
                seen.add(positions.tobytes())
                if found := self._solved(positions):
                    tried = stretch.at(self._whole(found))
                    if best.penalty_mwh or tried.objective_mwh < best.objective_mwh or few:
                        bounds, nothing = self._at_positions(tried), np.zeros(len(tried.setting))
                        tried = repaired(stretch, tried, bounds, 2, nothing)
                    if (best := self._cheapest(best, tried)) is tried:
                        break
            if best is before:
                break
        return best

    def _day_mwh(self, centre: Solution, options: Ints, here: Ints) -> Floats:
        """Return what each row of positions would add to the cost, by the slopes at `here`."""
        system, allowance = self._system, self._request.allowance
        slope_mwh = self._stretch.weights.sum() * centre.slope[: len(here)] * system.step
        charges = charge(allowance.count, options - allowance.positions) * (not allowance.cyclic)
        return (options - here) @ slope_mwh + charges @ system.weights.move_mwh


def _typical(stretch: Stretch, standing: Held) -> int:
    """Return the hour whose loss is nearest the mean or, if some have none, whose demand is."""
    figures = np.array([flow.loss_mw for flow in standing.flows])
    if np.isnan(figures).any():
        figures = np.array([hour.demand_mw for hour in stretch.hours])
    return int(np.abs(figures - np.average(figures, weights=stretch.weights)).argmin())


def _swings(margins: Margins, size: int) -> Floats:
    """Return (drop or rise, voltage or Mvar, buses)."""
    both = margins.swing_pu, margins.swing_mvar
    return np.stack([np.zeros((2, size)) if one is None else one for one in both], axis=1)
