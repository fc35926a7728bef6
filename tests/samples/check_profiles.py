"""Try operators' own files, which are not part of the project, from the folder RVSIM_SAMPLES.

Run as `python -m tests.samples.check_profiles`. The expected values came with the files.
"""

import json
import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rvsim.inputs.grids import read_grid
from rvsim.inputs.profiles import LoadTable, read_load
from rvsim.loop.runtime import make_forecaster
from rvsim.scenario.study import ForecastSettings
from tests.commands import rvsim

DAY_AHEAD = "Day-ahead Total Load Forecast"
# Hours, the peak, the first three hourly means, and how the forecast column's name starts.
EXPECTED = {
    "entsoe-week.csv": (336, 82800, [51600, 50992, 48187], DAY_AHEAD),
    "entsoe-spring.csv": (119, 10878, [9326, 9151, 9206], DAY_AHEAD),
    "entsoe-resolution.csv": (96, 72000, [59583, 58409, 56369], DAY_AHEAD),
    "entsoe-mtu-autumn.csv": (121, 57022.007, [46016.368, 44213.375, 42592.98], DAY_AHEAD),
    "smard.csv": (72, 64586.5, [40170.25, 38818.25, 37847.75], "None"),
    "eco2mix.xls": (72, 55789.25, [46684, 42966.5, 41258.25], "Prévision J-1"),
    "cn-96-point.csv": (168, 7732.329, [3814.077, 3454.316, 3207.796], "None"),
    "rts-load-day-ahead.csv": (336, 4758.082, [3337.332, 3261.046, 3247.173], "None"),
}


def readings(folder):
    for name, (hours, peak, first, forecast) in EXPECTED.items():
        read = json.loads(rvsim("profile", folder / name, "--json").stdout)
        means = np.array(read["factors"]) * read["peak"]
        right = np.allclose([read["peak"], *means[:3]], [peak, *first], rtol=0, atol=1e-3)
        right &= len(means) == hours and str(read["forecast_column"]).startswith(forecast)
        yield right, f"{name}: {len(means)} hours, peak {read['peak']:.3f}"


def second_week_errors(profile):
    """The learned forecast's relative errors, as (hour, horizon); NaN past the file's end."""
    forecaster, errors = make_forecaster(profile, ForecastSettings("learned"), 0), []
    for hour in range(168, 336):
        count = profile.has(hour, 24)
        error = forecaster.forecast(hour, count).rows / profile.actual_rows(hour, count) - 1
        errors.append(np.pad(np.abs(error[:, 0]), (0, 24 - count), constant_values=np.nan))
    return np.array(errors)


def means(errors):
    """One hour ahead, and over 24 hours."""
    if errors.ndim == 1:  # a forecast that is the same whenever it is made
        errors = sliding_window_view(np.pad(errors, (0, 23), constant_values=np.nan), 24)
    return errors[:, 0].mean(), np.nanmean(errors)


def forecasts(folder):
    table = LoadTable(file="entsoe-week.csv")
    profile = read_load(table, read_grid("matpower:case9"), folder, "").profile
    actual, column = profile.actual[:, 0], profile.forecast[:, 0]
    for name, known, rival, rows, claimed in (
        ("learned", replace(profile, forecast=None), "same hour yesterday", actual[144:-24], 1),
        ("learned with the column", profile, "the column", column[168:], 0),
    ):
        ours, theirs = means(second_week_errors(known)), means(np.abs(rows / actual[168:] - 1))
        text = "{}: {:.2%} one hour ahead, {:.2%} over 24; {}: {:.2%} and {:.2%}"
        yield ours[claimed] < theirs[claimed], text.format(name, *ours, rival, *theirs)


def main():
    if not os.environ.get("RVSIM_SAMPLES"):
        sys.exit("RVSIM_SAMPLES is not set: it names the folder that holds profiles/")
    folder, wrong = Path(os.environ["RVSIM_SAMPLES"]) / "profiles", 0
    for right, text in (*readings(folder), *forecasts(folder)):
        print("ok   " if right else "WRONG", text)
        wrong += not right
    sys.exit(f"{wrong} wrong" if wrong else 0)


if __name__ == "__main__":
    main()
