"""What the schedule of statuses adds to a forecast hour."""

from dataclasses import replace

import numpy as np

from rvsim.grid.model import Outages
from rvsim.grid.moment import Moment
from rvsim.scenario.study import Study


def as_scheduled(known: Study, hour: Moment, planned: Outages) -> Moment:
    """Return the hour with its planned outages, and with a dispatch that fits them.

    A forecast from the past knows nothing of starts and stops. So a unit that runs gives at least
    its minimum, and the running units take over the MW that were forecast for the others.
    """
    hour = replace(hour, outages=planned | hour.outages)
    if known.forecast.kind in ("noisy", "perfect") or known.schedule is None:
        return hour
    units, p_mw = known.system.grid.generators, hour.injections.gen_p_mw.copy()
    committed = np.isin(np.arange(len(units)), known.schedule.switched_units)
    committed &= np.isfinite(units.p_max_mw) & (units.p_min_mw > 0)  # not wind, PV or storage
    running = committed & ~np.isin(np.arange(len(units)), list(planned.generators))
    total_mw, low_mw, high_mw = p_mw[committed].sum(), units.p_min_mw, units.p_max_mw
    p_mw[committed] = np.clip(p_mw, low_mw, high_mw)[committed] * running[committed]
    short_mw = total_mw - p_mw[committed].sum()
    room_mw = ((high_mw if short_mw > 0 else low_mw) - p_mw)[running]
    if room_mw.sum():
        p_mw[running] += room_mw * min(short_mw / room_mw.sum(), 1.0)
    return replace(hour, injections=replace(hour.injections, gen_p_mw=p_mw))
