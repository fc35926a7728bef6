"""The coming hours as the controller expects them, from a forecast and the last observation."""

from rvsim.arrays import Floats
from rvsim.control.commitment import as_scheduled
from rvsim.control.forecaster import Forecast
from rvsim.grid.injections import Injections
from rvsim.grid.model import INTACT
from rvsim.grid.moment import Moment
from rvsim.scenario.observation import Observation
from rvsim.scenario.study import Study


def expected_hours(
    known: Study, first_hour: int, step: int, forecast: Forecast, seen: Observation | None
) -> tuple[Moment, ...]:
    """Return the hours from `step`. Unplanned outages and the deviation that were seen persist."""
    outages, schedule = seen.moment.outages if seen else INTACT, known.schedule
    if schedule and seen:
        outages = schedule.unplanned(first_hour + seen.moment.step, outages)
    hours = tuple(
        Moment(_injections(known, row, seen), outages, step + k)
        for k, row in enumerate(forecast.rows)
    )
    if schedule is None:
        return hours
    return tuple(as_scheduled(known, h, schedule.in_hour(first_hour + h.step)) for h in hours)


def _injections(known: Study, row: Floats, seen: Observation | None) -> Injections:
    injections = known.profile.injections(known.system.grid, row)
    return injections.plus(seen.deviation) if seen and seen.deviation else injections
