"""The keys of `[load]` as options, for the commands that read a load file."""

from typing import Annotated, Any, Literal

from typer import Option

from rvsim.errors import refuse

Column = Annotated[list[str] | None, Option(help="The load's column. Several are summed.")]
ForecastColumn = Annotated[list[str] | None, Option(help="The operator's forecast of it.")]
Where = Annotated[
    list[str] | None,
    Option(metavar="COLUMN=VALUE", help="Read only these rows. Several values, or *, are summed."),
]
TimeColumn = Annotated[
    list[str] | None, Option(help="The time's column; repeat it for a date and an hour.")
]
DateOrder = Annotated[
    Literal["dmy", "mdy", "ymd"] | None, Option(help="The order of day, month and year.")
]
Stamps = Annotated[
    Literal["start", "end"] | None, Option(help="Which end of its interval a time marks.")
]
StepMinutes = Annotated[int | None, Option(help="The step of rows that are only counted.")]
Timezone = Annotated[str | None, Option(help="The local time zone, as Europe/Paris.")]
Decimal = Annotated[Literal[".", ","] | None, Option(help="The decimal mark.")]
Encoding = Annotated[str | None, Option(help="The text's encoding, as cp1252 or gbk.")]
Sheet = Annotated[str | None, Option(help="The workbook's sheet.")]
MaxGapHours = Annotated[float | None, Option(help="The longest gap to fill. Default: 3.")]
Values = Annotated[
    Literal["as-written", "running-total"] | None,
    Option(help="Use spikes and rising values as written, or read a meter's running total."),
]


def load_keys(where: list[str] | None, **options: Any) -> dict[str, Any]:
    """Return the options as keywords of `rvsim.api`, with `--where` as a dict."""
    rows: dict[str, list[str]] = {}
    for pair in where or ():
        column, equals, value = pair.partition("=")
        if not equals:
            raise refuse("", "--where", f"{pair!r} should be COLUMN=VALUE")
        rows.setdefault(column.strip(), []).append(value.strip())
    given = {key: _single(value) for key, value in options.items() if value not in (None, [])}
    return given | ({"where": {k: _single(values) for k, values in rows.items()}} if rows else {})


def _single(value: Any) -> Any:
    return value[0] if isinstance(value, list) and len(value) == 1 else value
