"""Reading a year of 15-minute rows against pandas, and the learned forecaster over a year."""

from rvsim.loop.runtime import make_forecaster

from benchmarks.harness import report, seconds  # isort: skip

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from rvsim.inputs.profiles import describe
from rvsim.scenario.profile import Profile
from rvsim.scenario.study import ForecastSettings

YEAR_ROWS = 365 * 96
GERMAN = "%d.%m.%Y %H:%M"


def _load(rows: int) -> np.ndarray:
    noise = np.random.default_rng(0).normal(0, 300, rows)
    return (50_000 - 9_000 * np.cos(np.arange(rows) * np.pi / 48) + noise).round(2)


def plain(path: Path, rows: int) -> None:
    times = pd.date_range("2015-01-01", periods=rows, freq="15min")
    pd.DataFrame({"time": times, "load": _load(rows)}).to_csv(path, index=False)


def plain_in_pandas(path: Path) -> object:
    return pd.read_csv(path, index_col=0, parse_dates=True, date_format="ISO8601")


def entsoe(path: Path, rows: int) -> None:
    """Quoted intervals on the local clock, with its changes, and a forecast."""
    times = pd.date_range("2015-01-01", periods=rows + 1, freq="15min", tz="Europe/Paris")
    spelled = times.tz_localize(None).strftime(GERMAN)
    columns = {
        "Time (CET/CEST)": spelled[:-1] + " - " + spelled[1:],
        "Day-ahead Total Load Forecast [MW]": _load(rows).round(-2),
        "Actual Total Load [MW]": _load(rows),
    }
    pd.DataFrame(columns).to_csv(path, index=False, quoting=1)


def entsoe_in_pandas(path: Path) -> object:
    table = pd.read_csv(path)
    return table.set_index(pd.to_datetime(table.iloc[:, 0].str[:16], format=GERMAN))


def _in_turn(*works: Callable[[], object]) -> np.ndarray:
    """(round, work). Timed in turn, so that a drift in the machine's speed cancels in a ratio."""
    return np.array([[seconds(work, 1, warm_up=not k) for work in works] for k in range(9)])


def reading(folder: Path) -> None:
    year, decade = folder / "year.csv", folder / "decade.csv"
    for write, peer in ((plain, plain_in_pandas), (entsoe, entsoe_in_pandas)):
        write(year, YEAR_ROWS)
        write(decade, 10 * YEAR_ROWS)
        assert len(describe(year).times) == 8760
        reads = ((describe, decade), (peer, year), (describe, year), (pd.read_csv, year))
        tenfold, timed, ours, bare = _in_turn(*(partial(*read) for read in reads)).T
        for what, over, under, limit in (
            ("over `read_csv` and its times parsed", ours, timed, 3),
            ("over `read_csv` alone", ours, bare, 3),
            ("ten times the rows", tenfold, ours, 12),
        ):
            detail = f"{np.median(over) * 1e3:.0f} ms against {np.median(under) * 1e3:.0f} ms"
            title = f"Reading a year of 15-minute rows ({write.__name__}), {what}"
            report(title, float(np.median(over / under)), detail, at_most=limit)


def forecasting() -> None:
    times = tuple(pd.date_range("2015-01-01", periods=8760, freq="h").strftime("%Y-%m-%dT%H:%M"))
    load, none = _load(YEAR_ROWS)[::4, None] / 60_000, np.zeros(0, np.int64)
    profile = Profile(times, load, None, none, none, none)

    def week(first: int) -> None:
        forecaster = make_forecaster(profile, ForecastSettings("learned"), 0)
        for hour in range(first, first + 168):
            forecaster.forecast(hour, 24)

    early, late = _in_turn(partial(week, 6 * 168), partial(week, 50 * 168)).T
    ratio, detail = float(np.median(late / early)), f"{np.median(late) / 0.168:.1f} ms a forecast"
    report("Learned forecasts, week 51 over week 7", ratio, detail, at_most=1.3)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        reading(Path(scratch))
    forecasting()
