"""From ideal curves to staircases within the budget, with the voltages solved again.

Least loss stands against the upper voltage limit, so the nearest step is often one too far. Where
set points cannot make up for it, `refined` asks which devices would have to move and which way,
bars the other side for that hour, and fits those devices again.
"""

from dataclasses import dataclass, replace

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.flow.result import FlowStart
from rvsim.methods.linear_lp.iterate import Case
from rvsim.methods.linear_lp.slp import SlpResult, SlpTask
from rvsim.methods.linear_lp.solver import SlpSolver
from rvsim.scheduling import staircase
from rvsim.scheduling.protocol import Request

_ROUNDS = 6
_BARRED = 1e4  # squared steps, for each step beyond a bar
_NOTICEABLE_STEPS = 1e-3


@dataclass(frozen=True, eq=False)
class Fit:
    schedule: Ints
    settings: Floats
    outcomes: dict[int, SlpResult]  # by hour, of those that were looked at

    @property
    def rank(self) -> tuple[float, ...]:
        return tuple(np.sum([outcome.faults for outcome in self.outcomes.values()], axis=0))

    @property
    def troubled(self) -> list[int]:
        return [t for t, o in self.outcomes.items() if o.point is not None and not o.meets_limits]


class Fitting:
    def __init__(
        self, solver: SlpSolver, request: Request, cases: list[Case], curves: Floats, bars: Floats
    ) -> None:
        """`bars` are the first hours' lowest and highest positions: (hours, 2, devices)."""
        self._solver, self._system, self._request = solver, solver.system, request
        self._cases, self._curves, self._ideal = (
            cases,
            curves,
            solver.system.relaxed_positions(curves),
        )
        self.bars = np.tile([[-np.inf], [np.inf]], (len(cases), 1, len(self._system.devices)))
        self.bars[: len(bars)] = bars
        self._floor, self._ceiling = self.bars[:, 0], self.bars[:, 1]

    def plain(self, starts: dict[int, FlowStart | None]) -> Fit:
        """The least-squares staircases, looking at the hours that are given a start."""
        system, allowance = self._system, self._request.allowance
        schedule = system.positions(np.nan_to_num(self._curves))
        # The nearest steps are the best staircase wherever the budget allows them.
        unsettled = allowance.overspent(schedule) | np.isnan(self._ideal).any(axis=0)
        for device in np.flatnonzero(unsettled | np.isfinite(self.bars).any(axis=(0, 1))).tolist():
            schedule[:, device] = self._staircase(device)
        wished = np.where(np.isnan(self._curves), self._request.setting, self._curves)
        return self._solved(Fit(schedule, system.placed(wished, schedule), {}), starts)

    def mended(self, fit: Fit) -> Fit:
        best, bars = fit, self.bars.copy()
        for _ in range(_ROUNDS):
            schedule = fit.schedule.copy()
            for device in self._bar(fit):
                schedule[:, device] = self._staircase(device)
            starts = {
                t: outcome.start
                for t, outcome in fit.outcomes.items()
                if (schedule[t] != fit.schedule[t]).any()
            }
            if not starts:
                break
            settings = self._system.placed(fit.settings, schedule)
            fit = self._solved(Fit(schedule, settings, fit.outcomes), starts)
            if fit.rank < best.rank:
                best, bars = fit, self.bars.copy()
        self.bars[:] = bars
        return best

    def _solved(self, fit: Fit, starts: dict[int, FlowStart | None]) -> Fit:
        """Hours that will be planned again before they come are only checked against the limits."""
        settings, outcomes = fit.settings.copy(), dict(fit.outcomes)
        tasks = [
            self._task(
                t, fit.schedule[t] * 1.0, settings[t], start, self._request.rolling and t > 0
            )
            for t, start in starts.items()
        ]
        for t, outcome in zip(starts, self._solver.solve(tasks), strict=True):
            outcomes[t] = outcome
            if outcome.point is not None:
                settings[t] = outcome.point.setting
        return Fit(fit.schedule, settings, outcomes)

    def _task(
        self, t: int, positions: Floats, setting: Floats, start: FlowStart | None, check: bool
    ) -> SlpTask:
        task = self._solver.task(
            self._solver.pinned(self._cases[t], positions), setting, start, 0.0
        )
        return replace(task, iterations=0) if check else task

    def _bar(self, fit: Fit) -> list[int]:
        """Bar what the troubled hours cannot bear, and return the devices concerned."""
        allowance, tasks = self._request.allowance, []
        for t in fit.troubled:
            left = allowance.per_day if allowance.new_day[: t + 1].any() else allowance.remaining
            stuck = (allowance.wait_hours > t) | ((left == 0) & (not allowance.cyclic))
            positions = np.where(stuck, fit.schedule[t], np.nan)
            tasks.append(self._task(t, positions, fit.settings[t], fit.outcomes[t].start, True))
        concerned = np.zeros(len(self._system.devices), bool)
        for t, freed in zip(fit.troubled, self._solver.solve(tasks), strict=True):
            if freed.point is None or freed.faults >= fit.outcomes[t].faults:
                continue
            shift = self._system.relaxed_positions(freed.point.setting) - fit.schedule[t]
            up, down = shift > _NOTICEABLE_STEPS, shift < -_NOTICEABLE_STEPS
            needed = fit.schedule[t] + np.sign(shift) * np.ceil(np.abs(shift) - _NOTICEABLE_STEPS)
            self._floor[t, up], self._ceiling[t, down] = needed[up], needed[down]
            concerned |= up | down
        return np.flatnonzero(concerned).tolist()

    def _staircase(self, device: int) -> Ints:
        """It never leaves the span of what is wished, so the other positions are left out."""
        present, system = self._request.allowance.positions[device], self._system
        wishes = np.concatenate([[present], self._ideal[:, device], self.bars[..., device].ravel()])
        wishes = np.clip(wishes[np.isfinite(wishes)], system.first[device], system.last[device])
        first = int(np.floor(wishes.min()))
        positions = np.arange(first, int(np.ceil(wishes.max())) + 1)
        beyond = np.maximum(self._floor[:, device, None] - positions, 0)
        beyond += np.maximum(positions - self._ceiling[:, device, None], 0)
        cost = np.nan_to_num((self._ideal[:, device, None] - positions) ** 2) + _BARRED * beyond
        return staircase.cheapest(cost, first, self._request.allowance, device)
