"""What planning does about wind and PV, whose output is not known before the hour."""

import numpy as np

from rvsim.arrays import Floats
from rvsim.grid.injections import Injections
from rvsim.grid.system import System
from rvsim.scheduling.pool import SolverCache
from rvsim.scheduling.protocol import Hour

_MARGIN_STEP_PU = 0.0025  # coarse, so that methods can reuse the hours that they have solved
_AT_THE_CAP = 1e-3  # of a unit's peak


def surprise_margin_pu(solvers: SolverCache, task: tuple[Hour, Injections, Floats]) -> float:
    """The most that any voltage moves if the hour has the task's injections, not its own."""
    (hour, surprising, setting), system = task, solvers.system
    setting, engine = setting.copy(), solvers.flow(hour.outages)
    setting[system.part["p"]][system.p_is_cap] = np.nan
    setting[system.part["q"]] = np.nan_to_num(setting[system.part["q"]])  # no curve softens it
    expected = engine.solve(hour.injections, setting)
    surprised = engine.solve(surprising, setting, expected.start)
    change_pu = np.nan_to_num(np.abs(surprised.vm_pu - expected.vm_pu))[engine.network.watched]
    return _MARGIN_STEP_PU * round(change_pu.max(initial=0.0) / _MARGIN_STEP_PU)


def lift_idle_caps(system: System, hours: tuple[Hour, ...], settings: Floats) -> None:
    """Set each cap that curtails nothing in the forecast to NaN, lest it curtail a sunnier hour."""
    peak_mw = system.high[system.part["p"]]
    for hour, caps_mw in zip(hours, settings[:, system.part["p"]], strict=False):
        expected_mw = np.minimum(hour.injections.gen_p_mw[system.p_units], peak_mw)
        caps_mw[system.p_is_cap & (caps_mw >= expected_mw - _AT_THE_CAP * peak_mw)] = np.nan
