from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from rvsim_services.cli import load_options as load
from rvsim_services.cli import options
from rvsim_services.cli.calling import call_api
from rvsim_services.cli.output import say, say_json


def command(
    file: Annotated[Path, Argument(help="A load file: CSV or other text, xlsx or xls.")],
    column: load.Column = None,
    forecast_column: load.ForecastColumn = None,
    where: load.Where = None,
    time_column: load.TimeColumn = None,
    date_order: load.DateOrder = None,
    stamps: load.Stamps = None,
    step_minutes: load.StepMinutes = None,
    timezone: load.Timezone = None,
    decimal: load.Decimal = None,
    encoding: load.Encoding = None,
    sheet: load.Sheet = None,
    max_gap_hours: load.MaxGapHours = None,
    values: load.Values = None,
    json: options.Json = False,
) -> None:
    """Show how a load file is understood. Each option is also a key of [load]."""
    table = call_api("profile", load.load_keys(**locals()))
    figures = table.attrs | {
        "hours": len(table),
        "times": table.time.tolist(),
        "factors": table.factor.to_numpy(),
        "forecast": None if table.forecast.isna().all() else table.forecast.to_numpy(),
    }
    if json:
        say_json(figures)
    else:
        _say_result(figures)


def _say_result(figures: dict[str, Any]) -> None:
    def names(key: str, joint: str) -> str:
        return (
            joint.join(figures[key]) if isinstance(figures[key], list) else figures[key] or "none"
        )

    factors, times = figures["factors"], figures["times"]
    in_rows = figures["forecast"] is not None and figures["forecast_column"] is None
    for label, text in (
        ("time", names("time_column", ", ")),
        ("load", names("column", " + ")),
        ("forecast", "in rows of its own" if in_rows else names("forecast_column", " + ")),
        ("step", " then ".join(f"{step:g}" for step in figures["step_minutes"]) + " minutes"),
        ("hours", f"{len(times)}, the first at {times[0]}, the last at {times[-1]}"),
        ("peak", f"{figures['peak']:.8g} at {times[factors.argmax()]}"),
        ("factors", f"lowest {factors.min():.3f}, mean {factors.mean():.3f}"),
        ("first", " ".join(f"{factor:.3f}" for factor in factors[:12])),
    ):
        say(f"{label:<9} {text}")
