"""Finding an hour's cuts with continuous devices, and the outages that no setting secures."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.flow.limits import LOADING, VM_TOLERANCE_PU
from rvsim.flow.outage_cuts import OutageCuts
from rvsim.grid.moment import Moment
from rvsim.grid.system import KINDS
from rvsim.opf.problem import OpfStart, Solution
from rvsim.scheduling.cutting import carried, excess_pu, missed_pu, surprised
from rvsim.scheduling.outage_survey import Operating, Survey
from rvsim.scheduling.securing import Securing

# The most rounds, those that an outage may have no solution in, and the breach that may be left to
# the hour's own check: on a small grid, and on a large one.
_EFFORTS = (24, 4, 0.0), (10, 2, 0.003)
_FREE_MISSES, _FIRST_REACH_PU = 3, 0.01
_AS_LARGE = 0.9
_TOO_STRICT_PU = 1e-3  # a binding cut that errs on the safe side by more is worth another round
_HOPELESS_PU = 0.02  # on a large grid, a breach that is left this large is not tried again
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
    plain = steps.solved(replace(steps.problem, start=near.start if near else None), None)
    lasting = dict(zip(near.lasting.tolist(), near.left_pu.tolist(), strict=True)) if near else {}
    return _Settling(steps, *plain, near.cuts if near else None, lasting).result()


class _Settling:
    """The rounds of one hour. `plain` is its optimum without cuts, and `point` is that solved."""

    def __init__(
        self,
        steps: Securing,
        plain: Solution,
        point: Operating | None,
        cuts: OutageCuts | None,
        lasting: dict[int, float],
    ) -> None:
        self._steps, self._plain, self._plain_point, self._lasting = steps, plain, point, lasting
        self._cuts = replace(cuts, weight=1.0) if cuts else None
        # Only an overload that is left without cuts is lasting. Any other keeps its full price.
        self._problem = replace(steps.problem, start=plain.start, lasting=plain.lasting, chase=True)
        labels = steps.system.grid.branch_labels
        eased = plain.lasting.branches if plain.lasting else ()
        self._broken_anyway = {(LOADING.kind, labels[k]) for k in eased}
        self._broken_anyway |= point.broken if point else set()
        self._large = steps.large
        self._problem = replace(self._problem, rough=self._large)
        self._doubted, self._securable, self._unsolved = (
            dict[int, float](),
            set[int](),
            Counter[int](),
        )

    @property
    def _left_out(self) -> Ints:
        return np.array(sorted(self._lasting), np.int64)

    def result(self) -> SettledHour:
        steps, survey, misses = self._steps, None, 0
        rounds, unsolved_rounds, _ = _EFFORTS[self._large]
        for done in range(rounds if self._plain_point else 0):
            # Where the loss is flat, optima jump further than cuts hold. Their steps then shrink.
            reach_pu = _FIRST_REACH_PU / 2 ** (misses - _FREE_MISSES)
            centre = survey.point if survey and misses >= _FREE_MISSES else None
            if (point := self._optimum(centre, reach_pu)) is None:
                break
            # A large grid is screened again only once the outages that were near give no cause.
            survey = (
                steps.survey(point, self._cuts, survey.near) if survey and self._large else None
            )
            if survey is None or self._is_final(survey):
                survey = steps.screened_survey(point, self._cuts, self._left_out)
                if self._is_final(survey):
                    break
            unmet = self._unmet(survey)
            misses = max(misses - 2, 0) if unmet else misses + 1
            if centre is None:  # or else the short step may be to blame
                self._give_up(unmet, done == rounds - 1)
            self._unsolved.update(survey.unsolved.tolist())
            for k in survey.unsolved.tolist():
                if self._unsolved[k] > unsolved_rounds:
                    self._lasting[k], misses = np.inf, 0
            survey = survey.without(self._left_out)
            self._cuts = steps.renewed(self._cuts if done else carried(self._cuts, survey), survey)
        left_pu = np.array([self._lasting[k] for k in self._left_out], float)
        hour, start = self._problem.moment, self._problem.start
        return SettledHour(hour, self._cuts or None, self._left_out, left_pu, start)

    def _optimum(self, centre: Operating | None, reach_pu: float) -> Operating | None:
        """Solve with the cuts, at a price so low that they break no limit of the intact grid."""
        low, high = self._problem.low, self._problem.high
        if centre:
            low, high = self._steps.around(centre, (low, high), reach_pu, KINDS)
        while cuts := self._cuts:
            found, point = self._steps.solved(replace(self._problem, low=low, high=high), cuts)
            self._problem = replace(self._problem, start=found.start or self._problem.start)
            if (point and point.broken <= self._broken_anyway) or cuts.weight < _LEAST_WEIGHT:
                return point
            self._cuts = replace(cuts, weight=cuts.weight * _LOWER_WEIGHT)
        return self._plain_point

    def _is_final(self, survey: Survey) -> bool:
        """Return whether the outages are secure as the cuts say, and none binds without need."""
        if allowed_pu := _EFFORTS[self._large][2]:
            voltages = survey.voltages.only(survey.voltages.by_outage)
            return not (self._unmet(survey) or (voltages.beyond_pu > allowed_pu).any())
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

    def _give_up(self, unmet: dict[int, float], last_round: bool) -> None:
        """Name the lasting outages among the unmet, and drop the cuts of those that may be.

        Chasing one outage in vain breaks others. So those go first that cannot be secured even
        alone, and then, of those that are at odds, the one with the largest breach. A cut may be
        wrong far from where it was made, so a breach must be left again, with new cuts.
        """
        sure = {k: pu for k, pu in unmet.items() if last_round or np.isinf(pu)}
        left = {k: pu for k, pu in unmet.items() if k not in sure}
        half_pu = max(left.values(), default=0.0) / 2
        if not self._large and len(self._steps.others(self._left_out)) > 1:
            sure |= self._lasting_alone({k for k, pu in left.items() if pu >= half_pu})
            sure = sure or self._lasting_alone(set(left))
        if not sure or self._large:
            again = {k for k, pu in left.items() if 2 * pu > self._doubted.get(k, np.inf)}
            again |= {k for k, pu in left.items() if self._large and pu > _HOPELESS_PU}
            least_pu = half_pu if self._large else 2 * half_pu * _AS_LARGE
            sure |= {k: left[k] for k in again if left[k] >= least_pu}
        if cuts := self._cuts:
            cuts = cuts.only(~np.isin(cuts.outage, [*(unmet.keys() - self._doubted.keys()), *sure]))
            self._cuts = replace(cuts, weight=1.0) if sure else cuts
        self._lasting |= sure
        self._doubted = unmet

    def _lasting_alone(self, outages: set[int]) -> dict[int, float]:
        """Return those that last even if no other outage counts, each with its breach."""
        found = {}
        for k in sorted(outages - self._securable):
            others = dict.fromkeys(self._steps.others(np.array([k])).tolist(), 0.0)
            cuts = self._cuts and self._cuts.only(self._cuts.outage == k)
            _Settling(self._steps, self._plain, self._plain_point, cuts, others).result()
            if k in others:
                found[k] = others[k]
            else:
                self._securable.add(k)
        return found
