"""`[objective]`: the prices, and the static generators that a price on curtailment frees."""

from dataclasses import replace

import numpy as np

from rvsim.grid.objective import ASSUMED_LOSS_PER_MWH, ASSUMED_PRICES, Objective
from rvsim.grid.system import System
from rvsim.inputs.scenario.faults import Faults
from rvsim.inputs.scenario.overrides import in_service
from rvsim.inputs.scenario.tables import ObjectiveTable
from rvsim.scenario.profile import Profile

_STANDBY_SHARE = 0.05  # a unit that ever draws more of its MW than this is storage


def with_objective(
    system: System, table: ObjectiveTable, profile: Profile, faults: Faults
) -> System:
    """`system.objective` holds only the devices' own move prices so far."""
    prices = replace(system.objective or Objective(), **table.model_dump(exclude_none=True))
    if table.loss_per_mwh is None:  # loss is energy, and costs what other energy does
        prices = replace(prices, loss_per_mwh=prices.load_per_mwh or ASSUMED_LOSS_PER_MWH)
    assumed = {name for name in table.assumed if getattr(prices, name) == ASSUMED_PRICES[name]}
    if table.loss_per_mwh is None and not prices.load_per_mwh:
        assumed.add("loss_per_mwh")
    prices = replace(prices, assumed=tuple(sorted(assumed)))
    loads = system.grid.loads
    dependent = (loads.current_share.real != 0) | (loads.impedance_share.real != 0)
    for unexpected, notice in (
        (table.loss_per_mwh is None, f"has no loss_per_mwh; assumed {prices.loss_per_mwh:g}"),
        (
            prices.load_per_mwh and not (dependent & loads.in_service).any(),
            "load_per_mwh has no effect: no load of this grid depends on voltage",
        ),
        (
            table.voltage_target_pu and table.voltage_per_pu2 is None,
            "voltage_target_pu has no effect without voltage_per_pu2",
        ),
    ):
        if unexpected:
            faults.notices.append(f"[objective] {notice}")
    dearest_per_mwh = replace(system, objective=prices).weights.money_per_mwh
    system = replace(system, objective=replace(prices, collapse_per_mwh=dearest_per_mwh))
    return system if table.curtailment_per_mwh is None else _with_caps(system, profile, faults)


def _with_caps(system: System, profile: Profile, faults: Faults) -> System:
    """Give each static generator a `p` control that caps its MW, up to its peak in the profile."""
    grid, units = system.grid, system.grid.generators
    factors = np.array([[*profile.actual.min(axis=0), 1], [*profile.actual.max(axis=0), 1]])
    nominal_mw = profile.nominal(grid).generation_mva.real
    least_mw, peak_mw = np.sort(factors[:, profile.generator_series] * nominal_mw, axis=0)
    chosen = in_service(grid) & ~units.regulates & (nominal_mw > 0) & (peak_mw > 0)
    chosen &= least_mw >= -_STANDBY_SHARE * peak_mw
    chosen[[k for k, kind in grid.unit_kinds.items() if kind not in ("pv", "wind")]] = False
    if not chosen.any():
        faults.notices.append("[objective] curtailment_per_mwh finds no static generator")
    high_mw = np.maximum(peak_mw, units.p_mw)
    units = replace(
        units,
        p_min_mw=np.where(chosen, np.clip(units.p_min_mw, 0, high_mw), units.p_min_mw),
        p_max_mw=np.where(chosen, high_mw, units.p_max_mw),
    )
    curtailable = np.flatnonzero(chosen)
    return replace(
        system,
        grid=replace(grid, generators=units),
        p_units=np.union1d(system.p_units, curtailable),
        curtailable=curtailable,
    )
