"""The SLP iteration that both variants use: find a start, propose a step, correct it by AC flow."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rvsim.arrays import Bools, Floats
from rvsim.flow.result import FlowStart
from rvsim.flow.sensitivities import per_unit
from rvsim.grid.system import System
from rvsim.methods.linear_lp.blocks import Blocks, GridProgram
from rvsim.methods.linear_lp.coordinator import SlpSteps
from rvsim.methods.linear_lp.iterate import Case, FlowTask, SlpIterate, objective_slopes
from rvsim.methods.linear_lp.program import Costs, LinearProgram, LpSolution
from rvsim.methods.linear_lp.tangent import Slopes, Tangent
from rvsim.scheduling.pool import SolverCache

_PENALTY = 10.0  # raising every voltage by 1 pu would save about twice the loss


@dataclass(frozen=True, eq=False)
class SlpTask:
    """A case to solve by successive linear programs, with its start and first step limit."""

    case: Case
    setting: Floats  # to start from
    start: FlowStart | None
    step_pu: float
    decay: float
    iterations: int


@dataclass(frozen=True, eq=False)
class SlpResult:
    """The last iterate of a solve by successive linear programs, and how it ended."""

    point: SlpIterate | None  # None: no start has a power flow
    losses_mw: list[float]  # at the start, and after each iteration
    margin_missed_pu: float = 0.0  # summed, if the margin had to give way
    cut_short: bool = False  # the iteration limit ended it, and not a stop rule

    @property
    def start(self) -> FlowStart | None:
        return self.point.start if self.point else None

    @property
    def meets_limits(self) -> bool:
        return not any(self.faults)

    @property
    def faults(self) -> tuple[float, float, float, float]:
        """Return, most serious first: no solution, limits broken, margin missed, overloads."""
        if self.point is None or self.point.relaxed:
            return 1.0, 0.0, 0.0, 0.0
        excess_pu = 0.0 if self.point.feasible else self.point.excess_pu()
        return 0.0, excess_pu, self.margin_missed_pu, self.point.overload_pu

    @property
    def iterations(self) -> int:
        return max(len(self.losses_mw) - 1, 0)


@dataclass(frozen=True, eq=False)
class Proposal:
    """A step that the linear program proposes, before an AC power flow corrects it."""

    proposed: LpSolution
    turn_rad: Floats  # by bus
    change: Floats  # by variable: the whole grid's response to the proposal, to first order


def first_iterate(system: System, task: SlpTask) -> SlpSteps[SlpIterate | None]:
    """Return a start. If it has no power flow, reactive limits are dropped, as in the paper."""
    for setting in _starts(system, task):
        for q_limits in (True, False):
            if point := (yield FlowTask(task.case, setting, task.start, q_limits)):
                return point
    return None


def _starts(system: System, task: SlpTask) -> Iterator[Floats]:
    """Yield the given setting, and then flat ones with more and more reactive support."""
    yield task.setting
    for share in (0.5, 1.0):
        setting = task.setting.copy()
        setting[system.part["tap"]] = 1.0
        for kind, neutral in (("shunt", 0.0), ("vm", 1.0), ("q", 0.0)):
            part = system.part[kind]
            setting[part] = neutral + share * (system.high[part] - neutral)
        yield setting


class Slp:
    """The current iterate and the history of accepted steps."""

    def __init__(self, solvers: SolverCache, blocks: Blocks, case: Case, point: SlpIterate) -> None:
        self.system, self.case, self.point, self._blocks = solvers.system, case, point, blocks
        self._network = solvers.flow(case.moment.outages).network
        self.margin_missed_pu, self.cut_short = 0.0, False
        self._own_program: LinearProgram | None = None
        self.losses_mw = [point.loss_mw]
        self.size, self.split = self._network.size, blocks.count > 1
        # What a per unit of excess costs: well above what a limit is worth, in loss and in Mvar.
        banks = point.stiffness[self.size :][self.system.part["shunt"]] * case.goal.mw_per_mvar
        loss_pu = max(abs(point.loss_mw) / self.system.grid.base_mva, 1e-9)
        loss_pu *= self.system.weights.loss
        if not self.system.weights.only_loss:
            slopes = np.abs(objective_slopes(self._network, case, point.value[: self.size]))
            loss_pu += slopes[: self.size].sum() + (slopes * point.stiffness)[self.size :].max()
        self.price = _PENALTY * (
            case.goal.loss * loss_pu + (np.median(banks[banks > 0]) if banks.any() else 0)
        )
        # On a large grid the last tenth of a per cent would take most of the time.
        self.tolerance = float(np.clip(2e-6 * self.size, 5e-4, 5e-3))

    @cached_property
    def _linear(self) -> tuple[Tangent, Slopes]:
        tangent = Tangent(self._network, self.case, self.point)
        return tangent, tangent.slopes()

    @property
    def slopes(self) -> Slopes:
        return self._linear[1]

    @property
    def singular(self) -> bool:
        try:
            return not np.isfinite(self.slopes.reduced).all()
        except RuntimeError:  # SuperLU's way to say so
            return True

    def response(self, proposal: Floats) -> tuple[Floats, Floats]:
        return self._linear[0].response(proposal)

    def worst_after_pu(self, change: Floats) -> float:
        shared = self.point.shared[self.slopes.watched] + self.slopes.shared @ change
        return float(np.append(self.point.beyond(change), shared).max())

    def propose(
        self, costs: Costs, centre: Floats, following: float, basic: Bools, price: float
    ) -> SlpSteps[Proposal]:
        """Solve one program in each subsystem, with equations that are exact at `centre`."""
        slopes = self.slopes
        room = -self.point.shared[slopes.watched] - slopes.shared @ centre
        entries = self._blocks.entries(slopes.balance, following)
        whole = GridProgram(entries, centre, costs, slopes.shared, room, price, basic)
        if self._own_program is None:
            answer = yield whole
        else:
            (answer,) = self._own_program(self._blocks.tasks(whole))
        return Proposal(answer, *self.response(answer.x))

    def unsplit(self) -> None:
        """Solve all later programs for the whole grid, in this process."""
        self._blocks, self.split = Blocks.uncut(self.system), False
        self._own_program = LinearProgram(self._blocks.parts[0])

    def correct(self, move: Proposal) -> SlpSteps[SlpIterate | None]:
        """Solve the AC flow after a step. Reactive limits are restored as soon as they can be."""
        system, point, size = self.system, self.point, self.size
        value, vm = point.value + move.change, system.part["vm"]
        setting = value[size:] / per_unit(system)
        setting[vm] = value[system.vm_buses]
        output, least, most = (
            x[size:][vm] for x in (point.value + move.proposed.x, point.low, point.high)
        )
        at_limit = np.zeros(size, np.int64)
        at_limit[system.vm_buses] = 1 * (output >= most - 1e-9) - (output <= least + 1e-9)
        at_limit = at_limit[self._network.target] * self._network.regulated
        v_pu = value[:size] * np.exp(1j * (np.angle(point.start.v_pu) + move.turn_rad))
        trial = FlowTask(self.case, setting, FlowStart(v_pu, at_limit))
        found = yield trial
        if found is None and point.relaxed:
            found = yield replace(trial, q_limits=False)
        return found

    def record(self, taken: SlpIterate | None) -> None:
        if taken is not None:
            self.move_to(taken)
        self.losses_mw.append(self.point.loss_mw)

    def move_to(self, point: SlpIterate) -> None:
        self.point = point
        self.__dict__.pop("_linear", None)


def run_slp(
    solvers: SolverCache,
    blocks: Blocks,
    task: SlpTask,
    iterate: Callable[[Slp, SlpTask], SlpSteps[None]],
) -> SlpSteps[SlpResult]:
    """Iterate from a start, and again without the ratings of any overloads that last."""
    point = yield from first_iterate(solvers.system, task)
    if point is None:
        return SlpResult(None, [])
    slp = Slp(solvers, blocks, task.case, point)
    yield from iterate(slp, task)
    result = SlpResult(slp.point, slp.losses_mw, slp.margin_missed_pu, slp.cut_short)
    case, p = task.case, solvers.system.part["p"]
    # As in the optimal power flow, free MW go on relieving an overload that they cannot remove.
    if case.lasting or not slp.point.overloaded or (case.low[p] < case.high[p]).any():
        return result
    eased = replace(task, case=replace(case, lasting=slp.point.overloaded))
    other = yield from run_slp(solvers, blocks, eased, iterate)
    dearer = other.point is None or other.point.cost_mw > slp.point.cost_mw
    return result if dearer or other.faults[:2] > result.faults[:2] else other
