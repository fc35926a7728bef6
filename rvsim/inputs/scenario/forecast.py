"""`[forecast]`: its kind, its errors, and which series of the profile are wind or PV."""

import numpy as np

from rvsim.grid.model import Grid
from rvsim.inputs.scenario.faults import Faults
from rvsim.inputs.scenario.tables import ForecastTable
from rvsim.scenario.profile import CONSTANT, Profile
from rvsim.scenario.study import MARGIN_DEVIATIONS, ForecastSettings

_ERRORS = ("error", "pv_error", "wind_error")
_NIGHT_HOURS = ("23", "00", "01", "02")
_WIND_VARIATION = 0.5  # deviation over mean: biomass and hydro are below it, wind is near 1


def forecast_settings(
    table: ForecastTable, grid: Grid | None, profile: Profile | None, faults: Faults
) -> ForecastSettings:
    has_column = profile is not None and profile.forecast is not None
    if table.kind == "column" and profile is not None and not has_column:
        cause = 'the load has no forecast column; set forecast_column in [load], or use "noisy"'
        faults.add(("forecast", "kind"), cause)
    kind, given = table.kind or ("column" if has_column else "noisy"), table.model_fields_set
    for key in (key for key in _ERRORS if key in given and kind != "noisy"):
        faults.notices.append(f'[forecast] {key} is not used: the kind is "{kind}", not "noisy"')
    values = table.model_dump(exclude={"kind"})
    if "vm_margin_pu" not in given:
        values |= {"vm_margin_pu": 0.0, "margin_deviations": MARGIN_DEVIATIONS}
    if grid is None or profile is None or not (kinds := _weather_series(grid, profile)):
        return ForecastSettings(kind, **values)
    if table.error == 0 and not given & {"pv_error", "wind_error"}:
        return ForecastSettings(kind, **values)
    return ForecastSettings(
        kind,
        **values,
        pv_series=tuple(series for series in sorted(kinds) if kinds[series] == "pv"),
        wind_series=tuple(series for series in sorted(kinds) if kinds[series] == "wind"),
    )


def _weather_series(grid: Grid, profile: Profile) -> dict[int, str]:
    """The series that only generators follow, and that are "pv" or "wind".

    Where the grid file does not say what a unit is, the shape of its series does.
    """
    loads = {CONSTANT, 0, *profile.load_p_series.tolist(), *profile.load_q_series.tolist()}
    marked: dict[int, set[str]] = {}
    for unit, series in enumerate(profile.generator_series.tolist()):
        if series not in loads and grid.generators.in_service[unit]:
            marked.setdefault(series, set()).add(grid.unit_kinds.get(unit, ""))
    if not marked:
        return {}
    night, kinds = np.array([time[11:13] in _NIGHT_HOURS for time in profile.times]), {}
    for series, marks in marked.items():
        values, peak = profile.actual[:, series], profile.actual[:, series].max()
        if peak <= 0 or values.min() < -0.05 * peak or marks - {"", "pv", "wind"}:
            continue
        if len(named := marks - {""}) == 1:
            kinds[series] = named.pop()
        elif night.any() and values[night].max() <= 0.01 * peak:
            kinds[series] = "pv"
        elif values.std() > _WIND_VARIATION * values.mean():
            static = ~grid.generators.regulates[profile.generator_series == series]
            # A power station that is dispatched varies as much, but stands at 0 or at its limits.
            if static.all() or np.isin(values, (0, values.min(), peak)).mean() < 0.2:
                kinds[series] = "wind"
    return kinds
