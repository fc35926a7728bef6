from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from rvsim_services.cli import load_options as load
from rvsim_services.cli import options
from rvsim_services.cli.output import notify, say, say_json

if TYPE_CHECKING:
    from rvsim.inputs.profiles import Reading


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
    json: options.Json = False,
) -> None:
    """Show how a load file is understood. Each option is also a key of [load]."""
    from rvsim.inputs.profiles import describe

    table = load.load_table(
        file,
        where,
        column=column,
        forecast_column=forecast_column,
        time_column=time_column,
        date_order=date_order,
        stamps=stamps,
        step_minutes=step_minutes,
        timezone=timezone,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        max_gap_hours=max_gap_hours,
    )
    read = describe(file, table)
    notify(read.notices)
    if json:
        say_json(_figures(read))
    else:
        _show(read)


def _figures(read: "Reading") -> dict[str, Any]:
    return {
        "time_column": read.time_column,
        "column": read.column,
        "forecast_column": read.forecast_column,
        "step_minutes": read.step_minutes,
        "notices": read.notices,
        "hours": len(read.times),
        "peak": read.peak,
        "times": read.times,
        "factors": (read.actual / read.peak).tolist(),
        "forecast": None if read.forecast is None else (read.forecast / read.peak).tolist(),
    }


def _show(read: "Reading") -> None:
    def names(columns: str | list[str] | None, joint: str) -> str:
        return joint.join(columns) if isinstance(columns, list) else columns or "none"

    factors, times = read.actual / read.peak, read.times
    in_rows = read.forecast is not None and read.forecast_column is None
    for label, text in (
        ("time", names(read.time_column, ", ")),
        ("load", names(read.column, " + ")),
        ("forecast", "in rows of its own" if in_rows else names(read.forecast_column, " + ")),
        ("step", " then ".join(f"{step:g}" for step in read.step_minutes) + " minutes"),
        ("hours", f"{len(times)}, the first at {times[0]}, the last at {times[-1]}"),
        ("peak", f"{read.peak:.8g} at {times[factors.argmax()]}"),
        ("factors", f"lowest {factors.min():.3f}, mean {factors.mean():.3f}"),
        ("first", " ".join(f"{factor:.3f}" for factor in factors[:12])),
    ):
        say(f"{label:<9} {text}")
