"""Voltage stability indices: the load margin, its sensitivities and the reactive reserve."""

from dataclasses import dataclass

import numpy as np

from rvsim.arrays import Floats, Ints
from rvsim.flow.continuation import Collapse, NoMargin, trace
from rvsim.flow.curve import MARGIN, Curve
from rvsim.flow.growth import growth_of
from rvsim.flow.participation import participation
from rvsim.flow.result import Flow
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network


@dataclass(frozen=True, eq=False)
class Reserves:
    """The reactive reserve of each bus's regulating units together; zero where it has none."""

    q_mvar: Floats
    critical_mvar: Floats  # at the critical point
    participation: Floats

    @property
    def effective_mvar(self) -> Floats:
        return self.critical_mvar - self.q_mvar

    @property
    def system_mvar(self) -> float:
        """Q_RS: the effective reserves, weighted by participation."""
        return float(self.participation @ self.effective_mvar)


def reserves_of(collapse: Collapse) -> Reserves:
    curve, network = collapse.curve, collapse.curve.network
    now, critical = (
        collapse.points[k][curve.q] * network.regulated * network.grid.base_mva for k in (0, -1)
    )
    return Reserves(now, critical, participation(collapse))


def margin_slope(collapse: Collapse) -> Floats:
    """Return the load margin's derivative by each control, from one adjoint solve.

    The continuation parameter is held: a limit fixes it, and a nose is stationary in it.
    """
    curve, z, system = collapse.curve, collapse.points[-1], collapse.curve.network.system
    prices = curve.margin_prices(collapse.critical)
    slope = (curve.model.by_setting(curve.voltages(z)).T @ prices.conj()).real
    slope[system.part["p"]] *= 1 + z[MARGIN] * curve.growth.output_share
    holding = collapse.holding & curve.network.controlled
    if collapse.cause == "limit":  # that unit is both at its limit and at its set point
        holding[curve.network.target[collapse.switches[-1].bus]] = True
    by_vm_pu = curve.by_held_voltage(collapse.critical, prices) * holding
    slope[system.part["vm"]] = by_vm_pu[system.vm_buses]
    return slope


def weakest_buses(collapse: Collapse) -> Ints:
    """Return the user's live buses, by how fast their voltage falls at the critical point."""
    falling = collapse.critical.tangent[collapse.curve.vm]
    watched = np.flatnonzero(collapse.curve.network.watched & ~collapse.holding)
    return watched[np.argsort(falling[watched].round(9), kind="stable")]


def margin_and_reserve(
    network: Network, injections: Injections, setting: Floats, flow: Flow
) -> tuple[float, float]:
    """Return the load margin under proportional growth and Q_RS in Mvar, or NaN for both."""
    curve = Curve(network, injections, setting, growth_of(network, injections, flow))
    try:
        collapse = trace(curve, flow)
    except NoMargin:
        return np.nan, np.nan
    return collapse.margin, reserves_of(collapse).system_mvar
