"""Sparing orders to set points: any method's plan within the dead bands, and at the orders' price.

With a price, each hour has several options: the plan, thinner versions of it, the setting that
stands, and the best single setting for the day ahead, called the *anchor*. Each option is valued by
the cheapest way through the hours ahead that begins with it (a rollout, by dynamic programming).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rvsim import codec
from rvsim.arrays import Floats, Ints
from rvsim.grid.system import System
from rvsim.scheduling.allowance import charge
from rvsim.scheduling.horizon import UNSOLVED_MW
from rvsim.scheduling.one_setting import best_setting, changes_mwh, reachable
from rvsim.scheduling.pool import Pool, SolverCache
from rvsim.scheduling.protocol import Plan, Request
from rvsim.scheduling.ramp import hour_bounds
from rvsim.scheduling.stretch import Held, Stretch
from rvsim.scheduling.thinning import LEEWAY, Thinning

_AHEAD_HOURS = 24
_NO_SAVING = 3e-5  # of an hour's objective
_ANCHOR_HOURS, _BROKEN_ANCHOR_HOURS = 24, 6  # the age at which it is found again
_ANCHOR_LEEWAY = 0.9  # of a margin: it kept all of it by an earlier forecast
# In closed loop, any other option must gain this many orders more. It may need one unforeseen.
_HURDLE_ORDERS = 1.0


class Rules(NamedTuple):
    """How a method's orders are weighed."""

    priced: bool  # if not, only the dead bands apply
    least_cost: bool  # if not, it has other aims, and a lower cost than its plan's is no gain


@dataclass(frozen=True, eq=False)
class _Anchor:
    setting: Floats
    step: int  # when it was found


@dataclass(frozen=True, eq=False)
class _Memory:
    own: bytes  # the method's
    anchor: _Anchor | None


def spared(pool: Pool, planner: Callable[[Request], Plan], request: Request, rules: Rules) -> Plan:
    """Return the planner's plan with fewer orders. In closed loop, only its first hour changes."""
    if not request.rolling:
        plan = planner(request)
        return replace(plan, settings=pool.map(_every_hour, [(request, plan.settings, rules)])[0])
    memory = _Memory(request.memory, None)
    if rules.priced and request.memory:
        memory = codec.decode(request.memory, _Memory)
    plan = planner(replace(request, memory=memory.own))
    task = replace(request, memory=b""), plan.settings, rules, memory.anchor
    first, anchor = pool.map(_first_hour, [task])[0]
    packed = codec.encode(_Memory(plan.memory, anchor)) if rules.priced else plan.memory
    return replace(plan, settings=np.vstack([first, plan.settings[1:]]), memory=packed)


def spared_correction(
    solvers: SolverCache, task: tuple[Request, int, Floats, Floats, Floats]
) -> Floats:
    """Return a setting that keeps an hour's limits as a corrected one does, with fewer orders.

    The task has the request, the hour's index, the setting before it, and its own as it was planned
    and as it was corrected.
    """
    request, k, standing, planned, corrected = task
    later = _from_hour(solvers.system, request, k, standing, solvers.system.positions(planned))
    now = _this_hour(solvers, later, corrected)
    if not now.wanted.flows[0].converged:
        return corrected
    mended = now.mended(now.without_small(planned))
    return (mended if now.holds(mended) else now.dead_banded()).setting


def _first_hour(
    solvers: SolverCache, task: tuple[Request, Floats, Rules, _Anchor | None]
) -> tuple[Floats, _Anchor | None]:
    request, plan, rules, anchor = task
    return _chosen(_this_hour(solvers, request, plan[0]), plan, rules, anchor)


def _this_hour(solvers: SolverCache, request: Request, wanted: Floats) -> Thinning:
    stretch = Stretch(solvers, request, 1)
    return Thinning(stretch, stretch.at(wanted))


def _chosen(
    now: Thinning, plan: Floats, rules: Rules, anchor: _Anchor | None
) -> tuple[Floats, _Anchor | None]:
    """Return an hour's setting, and the anchor for the next hour."""
    if not now.wanted.flows[0].converged:  # there is nothing to judge by
        return plan[0], anchor
    banded = now.dead_banded()
    if rules.least_cost and now.stretch.system.dead_bands.any():
        # An order may have made sense only with the small ones beside it.
        banded = now.pruned(banded, _NO_SAVING * abs(banded.objective_mwh))
    if not rules.priced:
        return banded.setting, None
    request, rollout = now.stretch.request, _Rollout(now, plan, banded, rules.least_cost)
    if rules.least_cost:
        age = request.hours[0].step - anchor.step if anchor else _ANCHOR_HOURS
        keeps = anchor is not None and rollout.add_anchor(anchor.setting)
        if age >= (_ANCHOR_HOURS if keeps else _BROKEN_ANCHOR_HOURS):
            day = Stretch(now.stretch.solvers, request, _AHEAD_HOURS)
            anchor = _Anchor(best_setting(day).setting, request.hours[0].step)
            rollout.add_anchor(anchor.setting)
        for held in now.options([rollout.with_planned_mw(request.setting)]):
            rollout.add(held)
    for held in now.sparser(banded.setting):
        rollout.add(held)
    best, hours = rollout.best()
    for lasting in {1, hours}:
        rollout.add(now.pruned(best, now.stretch.system.weights.order_mwh / lasting))
    return rollout.best()[0].setting, anchor


class _Rollout:
    """An hour's options, each with what it would cost in every hour ahead if it were held."""

    def __init__(self, now: Thinning, plan: Floats, banded: Held, least_cost: bool) -> None:
        self._now, self._system, self._request = now, now.stretch.system, now.stretch.request
        ahead = Stretch(now.stretch.solvers, self._request, _AHEAD_HOURS)
        self._ahead, self._least_cost = Thinning(ahead, ahead.following(plan)), least_cost
        self._plan = plan[np.minimum(np.arange(len(ahead.nearest)), len(plan) - 1)]
        wanted = self._ahead.wanted
        solved = [flow.converged for flow in wanted.flows]
        self._planned_mw = np.where(solved, wanted.objective_mw, UNSOLVED_MW)[ahead.nearest]
        # The first option goes on as the plan does. The others are held.
        self._options, self._paths = [banded], [np.vstack([banded.setting, self._plan[1:]])]
        self._costs_mw = [self._counted(np.append(banded.objective_mw, self._planned_mw[1:]))]
        self._seen = set[tuple[bytes, float]]()
        self._hurdles_mwh = [self._hurdle_mwh(LEEWAY)]
        self.add(banded)

    def _hurdle_mwh(self, leeway: float) -> float:
        exposed = self._request.rolling and leeway == LEEWAY
        return _HURDLE_ORDERS * self._system.weights.order_mwh * exposed

    def _counted(self, objective_mw: Floats) -> Floats:
        more_mw = objective_mw - self._planned_mw
        return more_mw if self._least_cost else np.abs(more_mw)

    def with_planned_mw(self, setting: Floats, hours: int | slice = 0) -> Floats:
        """Return the setting with the plan's `p` controls, which take no orders."""
        settings, p = self._plan[hours].copy(), self._system.part["p"]
        settings[..., : p.start], settings[..., p.stop :] = setting[: p.start], setting[p.stop :]
        return settings

    def add_anchor(self, anchor: Floats) -> bool:
        """Add what can be reached of the anchor, and return whether that keeps the limits now."""
        low, high = reachable(self._now.stretch)
        standing = self._request.setting
        within = np.where(anchor == standing, standing, np.clip(anchor, low, high))
        within = np.where(self._request.held, standing, within)
        setting = self._now.without_small(self.with_planned_mw(within))
        return self.add(self._now.stretch.at(setting), _ANCHOR_LEEWAY)

    def add(self, held: Held, leeway: float = LEEWAY) -> bool:
        """Add an option, and return whether it keeps the limits in the first hour."""
        keeps = bool(self._now.keeps(held, leeway)[0])
        if (key := (held.setting.tobytes(), leeway)) in self._seen:
            return keeps
        self._seen.add(key)
        path, nearest = self.with_planned_mw(held.setting, slice(None)), self._ahead.stretch.nearest
        ahead = self._ahead.stretch.following(path)
        later = self._ahead.keeps(ahead, leeway)
        costs_mw = self._counted(np.where(later, ahead.objective_mw, np.inf)[nearest])
        costs_mw[0] = costs_mw[0] if keeps else np.inf
        self._options.append(held)
        self._paths.append(path)
        self._costs_mw.append(costs_mw)
        self._hurdles_mwh.append(self._hurdle_mwh(leeway))
        return keeps

    def _changes_mwh(self, before: Floats, after: Floats) -> Floats:
        system = self._system
        steps = system.positions(after) - system.positions(before)
        moves_mwh = charge(self._request.allowance.count, steps) @ system.weights.move_mwh
        return moves_mwh + system.weights.order_mwh * system.orders(before, after).sum(axis=-1)

    def best(self) -> tuple[Held, int]:
        """Return the option from which the hours ahead cost least, and how many it is held for."""
        system, paths, costs_mw = self._system, np.array(self._paths), np.array(self._costs_mw)
        to_go_mwh, successors = costs_mw[:, -1], list[Ints]()
        for k in range(costs_mw.shape[1] - 1, 0, -1):
            totals_mwh = self._changes_mwh(paths[:, None, k - 1], paths[None, :, k]) + to_go_mwh
            successors.insert(0, totals_mwh.argmin(axis=1))
            to_go_mwh = costs_mw[:, k - 1] + totals_mwh.min(axis=1)
        totals_mwh = to_go_mwh + self._changes_mwh(self._request.setting, paths[:, 0])
        for option in np.argsort(totals_mwh + self._hurdles_mwh, kind="stable").tolist():
            way = [option]
            for successor in successors:
                way.append(successor[way[-1]])
            if self._affordable(system.positions(paths[way, np.arange(len(way))])):
                return self._options[option], int(np.cumprod(np.equal(way, option)).sum())
        raise AssertionError("the plan itself is an option")

    def _affordable(self, schedule: Ints) -> bool:
        """Return False if a move that the plan does not make now would leave too little budget."""
        allowance = self._request.allowance
        planned = self._system.positions(self._plan[0])
        extra = (schedule[0] != allowance.positions) & (schedule[0] != planned)
        return not (extra.any() and (extra & allowance.overspent(schedule)).any())


def _every_hour(solvers: SolverCache, task: tuple[Request, Floats, Rules]) -> Floats:
    """Spare the orders of an open-loop plan. Its devices move as planned, or as `constant`'s do."""
    (request, plan, rules), system = task, solvers.system
    settings, anchor, single = [request.setting], None, None
    if rules.priced and rules.least_cost:
        single = best_setting(Stretch(solvers, request, len(request.hours))).setting
    gain_mwh, ramps_in_time = 0.0, True  # of the single setting
    for k in range(len(request.hours)):
        rows = plan[min(k, len(plan) - 1) :][:_AHEAD_HOURS].copy()
        later = _from_hour(system, request, k, settings[-1], system.positions(rows[0]))
        now = _this_hour(solvers, later, rows[0])
        if system.vm_ramp_pu is not None and k:
            vm, (low, high) = system.part["vm"], hour_bounds(system, later, 0)
            rows[0, vm] = np.clip(rows[0, vm], low[vm], high[vm])
            ramps_in_time &= now.holds(lagging := now.mended(rows[0]))
            now, rows[0] = Thinning(now.stretch, lagging), lagging.setting
        setting, anchor = _chosen(now, rows, rules, anchor)
        settings.append(setting)
        if single is not None:
            once = now.stretch.at(single)
            gain_mwh += now.stretch.at(setting).objective_mwh - once.objective_mwh
            single = single if now.holds(once) else None
    found = np.array(settings[1:]) if ramps_in_time else plan
    if single is not None:
        gain_mwh += changes_mwh(system, request, found) - changes_mwh(system, request, single[None])
        return single[None] if gain_mwh > 0 or not ramps_in_time else found
    return found


def _from_hour(system: System, request: Request, k: int, setting: Floats, at: Ints) -> Request:
    """Return the request for the hours from `k`, with the devices held at these positions."""
    hours = slice(k, k + _AHEAD_HOURS)
    new_day, held = request.allowance.new_day[hours], request.held.copy()
    held[system.part["devices"]] = True
    waits = np.full(len(at), len(new_day))
    allowance = replace(
        request.allowance, positions=at, new_day=new_day, cyclic=False, wait_hours=waits
    )
    return replace(
        request,
        hours=request.hours[hours],
        margins=request.margins[hours],
        setting=system.placed(setting, at),
        held=held,
        allowance=allowance,
    )
