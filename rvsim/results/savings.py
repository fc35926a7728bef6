"""What a run saved against the baselines, and which controls the saving came from.

The baselines are played again in memory, on the run's own load and events. Each hour's saving is
split among the groups of controls by Shapley values: a group gets the mean of what it adds, over
every order in which the groups could go from the baseline's settings to the run's.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rvsim.arrays import Floats
from rvsim.flow.result import FlowStart
from rvsim.grid.system import System
from rvsim.loop.loop import Loop
from rvsim.loop.records import HourRecord
from rvsim.loop.runtime import LocalRuntime, host_components
from rvsim.loop.scoring import ORDERS, costs_among, hour_cost
from rvsim.methods.registry import RETUNED, baselines_for, traits
from rvsim.plant.interface import Plant
from rvsim.plant.truth import true_plant
from rvsim.results.commands import changed_from_outside
from rvsim.results.states import HourState, stored_states
from rvsim.results.summary import closing_move
from rvsim.scenario.options import RunSpec
from rvsim.scenario.study import Study
from rvsim.store.store import Store

SOURCES = ("set points", "devices", "inverters")
UNATTRIBUTED = "not attributed"  # hours in which a mix of the two settings has no power flow


class _HourFigures(NamedTuple):
    setting: Floats
    totals: Floats  # the loss in MWh and the cost without moves and orders; NaN if it failed
    move_cost: float
    order_cost: float
    broke_a_limit: bool
    unplanned: bool

    @property
    def with_moves(self) -> Floats:
        return self.totals + np.array([0.0, self.move_cost + self.order_cost])


def _condensed(study: Study, hour: HourRecord, before: HourRecord | None) -> _HourFigures:
    costs = hour_cost(study.system, hour, before)
    move_cost, order_cost = costs.pop("moves"), costs.pop(ORDERS, 0.0)
    totals = np.array([hour.loss_mw * hour.minutes / 60, sum(costs.values())])
    troubles = hour.status != "ok", bool(hour.optimiser_failure)
    return _HourFigures(hour.setting, totals, move_cost, order_cost, *troubles)


class Baselines:
    """The baselines' hours, played on first use. Runs of one study can share them."""

    def __init__(self, study: Study, spec: RunSpec) -> None:
        self._study = study
        self._spec = replace(spec, kind="replay", engine="klu", stability=False)
        self._played: dict[str, list[_HourFigures]] = {}
        self.savings: dict[Path, list[Saving]] = {}  # of the runs measured against them so far

    def hours(self, method: str) -> list[_HourFigures]:
        if method not in self._played:
            self._played[method] = list(self._play(replace(self._spec, method=method)))
        return self._played[method]

    def _play(self, spec: RunSpec) -> Iterator[_HourFigures]:
        study, before = self._study, None
        loop = Loop(study, spec, host_components(LocalRuntime(), study, spec, counting=False))
        while not loop.finished:
            yield _condensed(study, hour := loop.play_hour(), before)
            before = hour


@dataclass
class Saving:
    """Against one baseline, over the hours that both solved. Each pair is (MWh, money)."""

    baseline: str
    hours: int = 0
    baseline_violation_hours: int = 0
    baseline_mw: list[float] = field(default_factory=list)  # its loss in every hour
    baseline_totals: Floats = field(default_factory=lambda: np.zeros(2))
    # The part that `constant` saves too. None unless the run has a controller that adds the rest.
    retuning: Floats | None = None
    by_source: dict[str, Floats] = field(
        default_factory=lambda: {name: np.zeros(2) for name in (*SOURCES, UNATTRIBUTED)}
    )

    @property
    def totals(self) -> Floats:
        return np.sum(list(self.by_source.values()), axis=0)


def savings(store: Store, baselines: Baselines | None = None) -> list[Saving]:
    """Return a finished run's savings against each baseline that is another method.

    A served run whose loads or events were changed from outside has no fair baseline.
    """
    baselines = baselines or Baselines(store.study, store.spec)
    if store.folder not in baselines.savings:
        found = [] if changed_from_outside(store) else _measured(store, baselines)
        baselines.savings[store.folder] = found
    return baselines.savings[store.folder]


def _measured(store: Store, baselines: Baselines) -> list[Saving]:
    study, spec = store.study, store.spec
    methods = baselines_for(study)
    controlled = spec.kind == "serve" or not traits(spec.method).baseline
    if not controlled:  # only against less able ones
        methods = methods[methods.index(spec.method) + 1 :] if spec.method in methods else ()
    found = [Saving(method) for method in methods if method != RETUNED]
    # If it found no setting, it would pass for a retuning that gives nothing.
    if (controlled or spec.method != RETUNED) and not baselines.hours(RETUNED)[0].unplanned:
        for saving in found if controlled else ():
            saving.retuning = np.zeros(2)
        found.append(Saving(RETUNED))
    plant = true_plant(study, replace(spec, engine="klu", stability=False))
    splitters = {method: _Splitter(study.system, plant) for method in methods}
    closing_cost, before = _closing_cost(store), None
    for hour, states in stored_states(store) if found else ():
        ours, before = _condensed(study, hour, before), hour
        for saving in found:
            theirs = baselines.hours(saving.baseline)[hour.step]
            saving.baseline_mw.append(float(theirs.totals[0]) * 60 / hour.minutes)
            saving.baseline_violation_hours += theirs.broke_a_limit
            if np.isnan(theirs.totals - ours.totals).any():
                continue
            saving.hours += 1
            saving.baseline_totals += theirs.with_moves
            saving.by_source["devices"][1] += theirs.move_cost - ours.move_cost
            saving.by_source["set points"][1] += theirs.order_cost - ours.order_cost
            saving.by_source["devices"][1] -= closing_cost * (hour.step == spec.steps - 1)
            if saving.retuning is not None:
                # Where the one setting has no power flow, the hour's saving needs the controller.
                gain = theirs.with_moves - baselines.hours(RETUNED)[hour.step].with_moves
                saving.retuning += 0.0 if np.isnan(gain).any() else gain
            if saving.baseline == RETUNED:  # it is the other savings' second part, and is not split
                saving.by_source[UNATTRIBUTED] += theirs.totals - ours.totals
                continue
            for source, share in splitters[saving.baseline].split(states, theirs, ours).items():
                saving.by_source[source] += share
    return found


def _closing_cost(store: Store) -> float:
    """Return the cost of a cyclic plan's closing move, which belongs to no hour."""
    first, last = store.hour(0), store.hour(store.spec.steps - 1)
    if first is None or last is None:
        return 0.0
    return float(store.study.system.move_prices @ closing_move(store, first, last))


class _Splitter:
    """Splits the savings against one baseline, hour after hour."""

    def __init__(self, system: System, plant: Plant) -> None:
        self._system, self._plant = system, plant
        self._starts: dict[tuple[str, ...], FlowStart | None] = {}  # each mix's last solution
        kinds = np.array(self._system.kinds, str)
        inverters = kinds == "q"
        inverters[self._system.part["p"]] = self._system.p_is_cap
        devices = (kinds == "tap") | (kinds == "shunt")
        self._groups = dict(zip(SOURCES, (~devices & ~inverters, devices, inverters), strict=True))

    def split(
        self, states: list[HourState], theirs: _HourFigures, ours: _HourFigures
    ) -> dict[str, Floats]:
        """Return each source's share of an hour's saving. The shares add up to the saving."""
        same = (theirs.setting == ours.setting) | np.isnan(theirs.setting) & np.isnan(ours.setting)
        moved = tuple(name for name, group in self._groups.items() if (group & ~same).any())
        totals: dict[tuple[str, ...], Floats] = {moved: ours.totals, (): theirs.totals}
        for count in range(1, len(moved)):
            for chosen in combinations(moved, count):
                totals[chosen] = self._mixed(states, chosen, theirs.setting)
                if np.isnan(totals[chosen]).any():  # and such a flow is slow to give up
                    return {UNATTRIBUTED: theirs.totals - ours.totals}
        if not moved:
            return {UNATTRIBUTED: theirs.totals - ours.totals}
        shares = {name: np.zeros(2) for name in moved}
        for chosen in filter(None, totals):
            weight = 1 / (len(moved) * math.comb(len(moved) - 1, len(chosen) - 1))
            for name in chosen:
                without = tuple(other for other in chosen if other != name)
                shares[name] += weight * (totals[without] - totals[chosen])
        return shares

    def _mixed(self, states: list[HourState], chosen: tuple[str, ...], theirs: Floats) -> Floats:
        """Return the hour's loss and cost with the run's settings only in the `chosen` groups."""
        ours_where, totals = np.any([self._groups[name] for name in chosen], axis=0), np.zeros(2)
        for share, moment, setting in states:
            mixed = np.where(ours_where, setting, theirs)
            reading = self._plant.solve(moment, mixed, self._starts.get(chosen))
            self._starts[chosen] = reading.flow.start
            money = sum(costs_among(reading.rates).values())
            totals += share * np.array([reading.flow.loss_mw, money])  # NaN with no solution
        return totals
