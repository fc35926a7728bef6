"""The optimal power flow of one network, as a nonlinear program that either solver can take."""

from typing import NamedTuple

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.flow.margins import demand_pu
from rvsim.grid.network import Network
from rvsim.numerics.barrier import HIGH, PRICE
from rvsim.opf.bounds import LIMIT, MARGIN, Bounds
from rvsim.opf.curves import Curves
from rvsim.opf.dispatch import Dispatch
from rvsim.opf.equations import OpfEquations
from rvsim.opf.goal import Cuts
from rvsim.opf.inverters import Inverters
from rvsim.opf.layout import OBJECTIVE_ROWS, Layout
from rvsim.opf.plants import Plants
from rvsim.opf.problem import LastingOverloads, OpfStart, Problem
from rvsim.opf.security import SecurityRows, carried_duals, pattern_of, rows_in
from rvsim.opf.shared_slack import SharedSlack
from rvsim.opf.terms import Functions, joined

_LEAST_PRICE = 1e-4  # the barrier needs one above zero


class Shape(NamedTuple):
    """All that a problem adds to the sparsity pattern of its network."""

    zip_buses: bytes  # by bus: whether it has a voltage-dependent load
    cuts: int  # rounded up to a power of two, so that few patterns arise
    cuts_by_voltage: bool
    ratings: bytes | None = None  # by rated branch: whether the model holds its rating; None: all
    security: bytes = b""  # see `pattern_of`

    @classmethod
    def of(cls, problem: Problem) -> "Shape":
        zip_buses = problem.moment.injections.load_mva[1:].any(axis=0).tobytes()
        security = pattern_of(problem.margins.cuts)
        if (goal := problem.goal) is None:
            return cls(zip_buses, 0, False, security=security)
        cuts = 1 << (len(goal.constant_mw) - 1).bit_length()
        return cls(zip_buses, cuts, bool(np.any(goal.by_vm_pu)), security=security)


class Instance(NamedTuple):
    """One problem's numbers, beside the coefficients that `Model.load` writes."""

    limits: Floats  # see `Bounds`
    weights: Floats  # of the objective's rows
    constants_pu: tuple[float, float]  # of the loss and of the other priced terms


class Model:
    """The variables, objective and constraints of one network's optimal power flow."""

    def __init__(self, network: Network, shape: Shape) -> None:
        held = None if shape.ratings is None else np.frombuffer(shape.ratings, bool)
        self.network = network
        self.layout = Layout(network, shape.cuts, held, rows_in(shape.security))
        layout, whole = self.layout, Layout(network)
        # Starts have a row for every rating, and none for a goal. These are the rows that are here.
        self._shared_rows = np.ones(whole.rows - OBJECTIVE_ROWS, bool)
        self._shared_rows[whole.loading_row - OBJECTIVE_ROWS] = np.isin(whole.rated, layout.rated)
        zip_buses: Ints = np.flatnonzero(np.frombuffer(shape.zip_buses, bool) & network.live)
        self.plants, self._equations = (
            Plants(network, layout),
            OpfEquations(network, layout, zip_buses),
        )
        self._bounds, self._inverters = (
            Bounds(network, layout, self.plants),
            Inverters(network, layout),
        )
        self._cuts = Cuts(network, layout, shape.cuts_by_voltage)
        parts = [
            part.terms() for part in (self._equations, self._inverters, self._cuts, self.plants)
        ]
        self._curves = Curves(network, layout) if network.grid.q_curves else None
        parts += [self._curves.terms()] if self._curves else []
        balance = network.balance
        self.shared_slack = SharedSlack(network, balance, layout) if balance else None
        self._first_slope = sum(len(part.coefficient) for part in parts)
        parts += [self.shared_slack.terms()] if self.shared_slack else []
        self._security = SecurityRows(network, layout, shape.security) if shape.security else None
        parts += [self._security.terms()] if self._security else []
        firsts = np.cumsum([len(part.coefficient) for part in parts[:3]])
        self._first_inverter, self._first_cut, self._first_share = firsts
        self.functions = Functions(joined(parts), layout.rows, layout.variables)
        # The objective is in per cent of the demand, so that one tolerance suits every grid.
        self.scale = 100 / demand_pu(network)

    def load(self, problem: Problem, hour: Dispatch, at_limit: Ints | None = None) -> Instance:
        """Write a problem's coefficients into the functions, and return its other numbers."""
        coefficient, share = self.functions.table.coefficient, 1.0
        cost_pu = self._equations.set_hour(problem, coefficient)
        if self._curves:
            p_mw = hour.p_mw if hour.shares is None else hour.p_mw + hour.shares.mw
            in_rows_mvar = self.network.by_plant(self._curves.in_rows_mvar(p_mw))
            self.plants.set_limits(self.network.narrowing_mvar(p_mw) - in_rows_mvar)
        if len(self.layout.share_row):
            self.plants.set_shares(self.functions, self._first_share)
        limits, loss_pu = self._bounds.limits(problem, hour, at_limit)
        if self.shared_slack:
            self.shared_slack.set_hour(hour, coefficient[self._first_slope :], limits)
        if self._security:
            self._security.set_hour(problem.margins, coefficient, limits)
        if self._curves:
            self._curves.bound_static(hour, limits)
        if self.network.system.inverters:
            self._inverters.set_hour(hour, self.functions, self._first_inverter, limits)
        if (goal := problem.goal) is not None:
            slopes, share = self._cuts.coefficients(goal), goal.loss_weight
            coefficient[self._first_cut : self._first_cut + len(slopes)] = slopes
            self._cuts.bound(goal, limits)
        weights = self.scale * np.array([self.network.system.weights.loss * share, share, 1.0])
        return Instance(limits, weights, (loss_pu, cost_pu))

    def eased(self, instance: Instance, lasting: LastingOverloads) -> Ints:
        """Give lasting overloads a low price and no margin. Return their quantities."""
        layout, prices = self.layout, instance.limits[PRICE, LIMIT]
        among = np.isin(layout.rated, lasting.branches)
        quantities = layout.quantity(layout.loading_row[:, among])
        price = lasting.price_mw * self.scale / self.network.grid.base_mva / 2  # at each end
        prices[quantities] = np.clip(
            price / layout.loading_scale[among], _LEAST_PRICE, prices[quantities]
        )
        instance.limits[HIGH, MARGIN, quantities] = np.inf
        return quantities.ravel()

    def own_start(self, start: OpfStart, problem: Problem) -> OpfStart:
        """Return a start in this model's variables and rows. Cuts share the reward's weight."""
        row_duals = start.row_duals[self._shared_rows]
        if secured := problem.margins.cuts:
            row_duals = np.append(row_duals, carried_duals(secured, start.security_duals))
        if (goal := problem.goal) is None:
            return OpfStart(start.x, row_duals, start.bound_duals)
        duals, cuts = np.zeros(len(self.layout.cut_row)), len(goal.constant_mw)
        duals[:cuts] = 100 / cuts
        x, bound_duals = np.append(start.x, 0.0), np.append(start.bound_duals, 0.0)
        return OpfStart(x, np.append(row_duals, duals), bound_duals)

    def shared_start(self, point: OpfStart, problem: Problem) -> OpfStart:
        """Return a point of this model in the form that can start any problem."""
        row_duals, own = np.zeros(len(self._shared_rows)), len(point.x) - len(self.layout.reward)
        row_duals[self._shared_rows] = point.row_duals[: np.count_nonzero(self._shared_rows)]
        security_duals = None
        if secured := problem.margins.cuts:
            duals = point.row_duals[self.layout.security_row - OBJECTIVE_ROWS]
            security_duals = np.array([secured.pairs, duals])
        return OpfStart(point.x[:own], row_duals, point.bound_duals[:own], security_duals)


class Optimum(NamedTuple):
    """What a solver returns."""

    point: OpfStart
    values: Floats  # by row
    gradient: Floats  # of the objective plus the constraints times their duals
