"""The coming hours as the controller expects them, from a forecast and the last observation."""

from rvsim.arrays import Floats
from rvsim.control.forecaster import Forecast
from rvsim.grid.injections import Injections
from rvsim.grid.model import INTACT
from rvsim.grid.moment import Moment
from rvsim.scenario.observation import Observation
from rvsim.scenario.study import Study


def expected_hours(
    known: Study, step: int, forecast: Forecast, seen: Observation | None
) -> tuple[Moment, ...]:
    """Return the hours from `step`. The outages and the deviation that were seen persist."""
    outages = seen.moment.outages if seen else INTACT
    return tuple(
        Moment(_injections(known, row, seen), outages, step + k)
        for k, row in enumerate(forecast.rows)
    )


def upper_injections(
    known: Study, forecast: Forecast, seen: Observation | None
) -> Injections | None:
    """Return the first hour with as much wind and PV as a plan must allow for, if that is more."""
    if forecast.upper_error is None or not forecast.upper_error.any():
        return None
    return _injections(known, forecast.rows[0] + forecast.upper_error, seen)


def _injections(known: Study, row: Floats, seen: Observation | None) -> Injections:
    injections = known.profile.injections(known.system.grid, row)
    return injections.plus(seen.deviation) if seen and seen.deviation else injections
