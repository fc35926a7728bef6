"""One hour's optimal power flow problem, and its solution."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.flow.margins import NO_MARGINS, Margins
from rvsim.grid.moment import Moment

SolverName = Literal["auto", "ipopt"]  # "ipopt" never uses the compiled interior point
SMALL_BUSES = 150  # up to here, the active set changes little between solves


@dataclass(frozen=True, eq=False)
class OpfStart:
    """A primal-dual point. It can warm-start any problem on the network that it came from."""

    x: Floats
    row_duals: Floats
    bound_duals: Floats  # lower less upper
    security_duals: Floats | None = None  # (2, cuts): each `OutageCuts.pairs`, and its multiplier


@dataclass(frozen=True, eq=False)
class Goal:
    """A reward subtracted from the objective: the least of some linear cuts, each in MW."""

    constant_mw: Floats  # by cut
    by_setting: Floats  # (cuts, controls)
    by_q_mvar: Floats  # (cuts, buses): for the Mvar of a bus's regulating units
    by_vm_pu: Floats | float = 0.0  # (cuts, buses)
    enough_mw: float = np.inf  # more than this is worth nothing
    loss_weight: float = 1.0  # above zero


@dataclass(frozen=True, eq=False)
class LastingOverloads:
    """Overloads that no setting removes. They get a low price, so that little is lost for them."""

    branches: Ints
    loading: Floats  # by branch: what is left when they are chased at a rating's full price
    price_mw: float  # for each unit of loading²


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the objective with each control in its range. Unpinned devices are continuous."""

    moment: Moment  # its outages choose the network whose `Opf` solves it
    low: Floats  # by control; `low == high` pins it, and NaN pins a `p` or `q` to its schedule
    high: Floats
    margins: Margins = NO_MARGINS
    start: OpfStart | None = None
    goal: Goal | None = None  # with one, the solution's `slope` is NaN
    lasting: LastingOverloads | None = None  # known before the solve
    chase: bool = False  # whether other overloads keep their full price even if they last
    optional: bool = False  # whether no answer is better than waiting for Ipopt to take over
    near: Floats | None = None  # the setting of a cold start, in place of the file's
    rough: bool = False  # whether an optimum within about 0.1 % will do. Limits hold as tightly.


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimal setting or, if the limits cannot all be met, the one that violates them least."""

    solved: bool  # False: no setting was found at which the power flow has a solution
    feasible: bool  # every limit is met, though perhaps not the margin
    setting: Floats
    loss_mw: float
    penalty_mw: float  # the price of the margin given up and the limits broken
    slope: Floats  # by control: the change in `cost_mw` for a unit of its value, the rest re-solved
    start: OpfStart | None
    objective_mw: float | None = None  # weighted as `System.weights` says; None: the loss
    lasting: LastingOverloads | None = None
    only_lasting: bool = False  # no other limit is broken

    @property
    def needs_repair(self) -> bool:
        """Whether it breaks a limit that other positions of the devices might keep."""
        return not (self.feasible or self.only_lasting)

    @property
    def cost_mw(self) -> float:
        objective_mw = self.loss_mw if self.objective_mw is None else self.objective_mw
        return objective_mw + self.penalty_mw if self.solved else np.inf
