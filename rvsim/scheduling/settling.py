"""Finding an hour's cuts with continuous devices, and the outages that no setting secures."""

from dataclasses import dataclass, replace

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.flow.limits import LOADING, VM_TOLERANCE_PU
from rvsim.flow.outage_cuts import OutageCuts
from rvsim.grid.moment import Moment
from rvsim.opf.problem import OpfStart
from rvsim.scheduling.cutting import excess_pu, missed_pu, shifted, surprised
from rvsim.scheduling.outage_survey import Operating, Survey
from rvsim.scheduling.securing import Securing

_ROUNDS = 14
_TOO_STRICT_PU = 1e-3  # a binding cut that errs on the safe side by more is worth another round
_HOPELESS_PU = 0.02  # a breach that is left this large needs no second opinion
_LOWER_WEIGHT, _LEAST_WEIGHT = 0.05, 1e-4


@dataclass(frozen=True, eq=False)
class SettledHour:
    """An hour's cuts, and the outages that no setting secures in it."""

    hour: Moment
    cuts: OutageCuts | None
    lasting: Ints
    left_pu: Floats  # by lasting outage: its breach when it was chased; inf with no solution
    start: OpfStart | None = None


def settled(steps: Securing, near: SettledHour | None) -> SettledHour:
    """Settle an hour, from the cuts of a `near` one, whose lasting outages are taken as such."""
    return _Settling(steps, near).result()


class _Settling:
    def __init__(self, steps: Securing, near: SettledHour | None) -> None:
        self._steps, self._doubted = steps, set[int]()
        self._cuts = (near and near.cuts and replace(near.cuts, weight=1.0)) or None
        self._lasting = (
            dict(zip(near.lasting.tolist(), near.left_pu.tolist(), strict=True)) if near else {}
        )
        problem = replace(steps.problem, start=near.start if near else None)
        plain, self._plain = steps.solved(problem, None)
        # Only an overload that is left without cuts is lasting. Any other keeps its full price.
        self._problem = replace(problem, start=plain.start, lasting=plain.lasting, chase=True)
        labels = steps.system.grid.branch_labels
        eased = plain.lasting.branches if plain.lasting else ()
        self._broken_anyway = {(LOADING.kind, labels[k]) for k in eased}
        self._broken_anyway |= self._plain.broken if self._plain else set()

    @property
    def _left_out(self) -> Ints:
        return np.array(sorted(self._lasting), np.int64)

    def result(self) -> SettledHour:
        steps, survey = self._steps, None
        for done in range(_ROUNDS if self._plain else 0):
            if (point := self._optimum()) is None:
                break
            # The other outages are screened only once those that were near give no more cause.
            survey = survey and steps.survey(point, self._cuts, survey.near)
            if survey is None or self._is_final(survey):
                survey = steps.screened_survey(point, self._cuts, self._left_out)
                if self._is_final(survey):
                    self._cuts = shifted(self._cuts, survey)
                    break
            self._give_up(survey, done == _ROUNDS - 1)
            survey = survey.without(self._left_out)
            self._cuts = steps.renewed(self._cuts, survey)
        left_pu = np.array([self._lasting[k] for k in self._left_out], float)
        hour, start = self._problem.moment, self._problem.start
        return SettledHour(hour, self._cuts or None, self._left_out, left_pu, start)

    def _optimum(self) -> Operating | None:
        """Solve with the cuts, at a price so low that they break no limit of the intact grid."""
        while cuts := self._cuts:
            found, point = self._steps.solved(self._problem, cuts)
            self._problem = replace(self._problem, start=found.start or self._problem.start)
            if (point and point.broken <= self._broken_anyway) or cuts.weight < _LEAST_WEIGHT:
                return point
            self._cuts = replace(cuts, weight=cuts.weight * _LOWER_WEIGHT)
        return self._plain

    def _is_final(self, survey: Survey) -> bool:
        """Return whether the outages are secure as the cuts say, and none binds without need."""
        missed = missed_pu(self._cuts, survey)
        binding = survey.voltages.over_pu - missed > -VM_TOLERANCE_PU
        too_strict = (binding & (missed < -_TOO_STRICT_PU)).any()
        return not (too_strict or surprised(self._cuts, survey) or self._unmet(survey))

    def _unmet(self, survey: Survey) -> dict[int, float]:
        """Return the breach of each outage that is insecure though the optimum knew it would be.

        It is inf for one that has no solution, even at a lighter load.
        """
        voltages, cuts = survey.voltages, self._cuts
        found = dict.fromkeys(np.setdiff1d(survey.unsolved, voltages.outage).tolist(), np.inf)
        if cuts:
            passed = cuts.pairs[excess_pu(cuts, survey.point)[0] > VM_TOLERANCE_PU / 2]
            left = voltages.only(voltages.broken & np.isin(voltages.pairs, passed))
            found |= {
                int(left.outage[k]): float(left.beyond_pu[k]) for k in left.beyond_pu.argsort()
            }
        return found

    def _give_up(self, survey: Survey, last_round: bool) -> None:
        """Name the lasting outages, and drop the cuts of those that may be.

        Chasing a large breach causes small ones, so the large go first. A cut may be wrong far from
        where it was made, so a small breach must be left twice, the second time with new cuts.
        """
        unmet = self._unmet(survey)
        large_pu = max((pu for pu in unmet.values() if pu < np.inf), default=0.0) / 2
        sure = {
            k: pu
            for k, pu in unmet.items()
            if last_round or (pu >= large_pu and (k in self._doubted or pu > _HOPELESS_PU))
        }
        if cuts := self._cuts:
            cuts = cuts.only(~np.isin(cuts.outage, [*(unmet.keys() - self._doubted), *sure]))
            self._cuts = replace(cuts, weight=1.0) if sure else cuts
        self._lasting |= sure
        self._doubted = set(unmet)
