"""What planning does about wind and PV, whose output is not known before the hour."""

import numpy as np

from rvsim.arrays import Bools, Floats
from rvsim.flow.result import violations
from rvsim.grid.injections import Injections
from rvsim.grid.moment import Moment
from rvsim.grid.system import System
from rvsim.scheduling.pool import SolverCache

_AT_THE_CAP = 1e-3  # of a unit's peak
_HALVINGS = 5


def with_curtailment_limits(
    solvers: SolverCache, task: tuple[Moment, Injections, Floats, Bools]
) -> Floats:
    """Return the setting with caps that let through only as much output as the limits bear.

    The task has the hour, its injections with more wind and PV, its setting and the held controls.
    """
    (hour, upper, setting, held), system = task, solvers.system
    engine, p = solvers.flow(hour.outages), system.part["p"]
    expected_mw, most_mw = (one.gen_p_mw[system.p_units] for one in (hour.injections, upper))
    lifted = system.p_is_cap & np.isnan(setting[p]) & ~held[p] & (most_mw > expected_mw)

    def capped(share: float) -> Floats:
        caps_mw = expected_mw + share * (most_mw - expected_mw)
        guarded = setting.copy()
        guarded[p][lifted] = np.clip(caps_mw, system.low[p], system.high[p])[lifted]
        return guarded

    def broken(share: float) -> set[tuple[str, str]]:
        flow = engine.solve(upper, capped(share))
        found = {(str(one.kind), one.where) for one in violations(engine.network, flow)}
        return found if flow.converged else {("collapse", "")}

    if not lifted.any() or not (at_worst := broken(1.0)) or at_worst <= (anyway := broken(0.0)):
        return setting
    safe, unsafe = 0.0, 1.0
    for _ in range(_HALVINGS):
        share = (safe + unsafe) / 2
        safe, unsafe = (share, unsafe) if broken(share) <= anyway else (safe, share)
    return capped(safe)


def lift_idle_caps(system: System, hours: tuple[Moment, ...], settings: Floats) -> None:
    """Set each cap that curtails nothing in the forecast to NaN, lest it curtail a sunnier hour."""
    peak_mw = system.high[system.part["p"]]
    for hour, caps_mw in zip(hours, settings[:, system.part["p"]], strict=False):
        expected_mw = np.minimum(hour.injections.gen_p_mw[system.p_units], peak_mw)
        caps_mw[system.p_is_cap & (caps_mw >= expected_mw - _AT_THE_CAP * peak_mw)] = np.nan
