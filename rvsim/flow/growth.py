"""The direction of load growth: what one unit of load margin adds to the injections."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rvsim.arrays import Complexes, Floats
from rvsim.flow.result import Flow
from rvsim.grid.injections import Injections
from rvsim.grid.network import Network

Supply = Literal["proportional", "reserve"]


@dataclass(frozen=True, eq=False)
class Growth:
    """The slack supplies what the other units do not, such as the added loss."""

    load_mva: Complexes  # as `Injections.load_mva`
    output_share: float  # each unit adds this share of its own output
    added_mw: Floats  # and this, by unit

    def generated_mva(
        self, network: Network, injections: Injections, setting: Floats, q_limits: bool = True
    ) -> Complexes:
        """Return the generation added at each bus. Only Mvar that follows its schedule grows."""
        system, (p_mw, q_mvar) = (
            network.system,
            network.dispatch(injections, setting, None, q_limits),
        )
        q_mvar[q_mvar != injections.gen_q_mvar] = 0.0  # at a limit
        q_mvar[system.q_units[~np.isnan(setting[system.part["q"]])]] = 0.0
        q_mvar[system.inverter_table.units] = 0.0
        p_mw = network.by_bus(self.output_share * p_mw + self.added_mw)
        return p_mw + 1j * self.output_share * network.by_bus(q_mvar)


def growth_of(
    network: Network,
    injections: Injections,
    flow: Flow,
    supply: Supply = "proportional",
    buses: Sequence[int] | None = None,
) -> Growth:
    """Grow the load at `buses` (the user's numbers; None for all) at its own power factor.

    The units share the added MW by their output, or by their reactive reserve in `flow`.
    """
    units, load_mva = network.grid.generators, injections.load_mva * network.live
    total_mw, share = float(load_mva.real.sum()), 1.0
    if buses is not None:
        chosen = [network.grid.bus_index[bus] for bus in buses]
        load_mva = load_mva * np.isin(np.arange(network.size), chosen)
        share = float(load_mva.real.sum()) / total_mw if total_mw > 0 else 0.0
    if supply == "proportional":
        return Growth(load_mva, share, np.zeros(len(units)))
    most_mvar = network.grid.capability.at(flow.gen_p_mw)[1]
    ceiling_mvar = np.where(np.isfinite(most_mvar), most_mvar, units.rating_mva)
    spare_mvar = np.where(network.regulating, np.maximum(ceiling_mvar - flow.gen_q_mvar, 0), 0)
    return Growth(load_mva, 0.0, load_mva.real.sum() * spare_mvar / (spare_mvar.sum() or 1.0))
