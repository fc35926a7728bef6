"""The keys of `[load]` as options, for the commands that read a load file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from rvsim.errors import Fault, InputError, refuse

if TYPE_CHECKING:
    from rvsim.inputs.profiles import LoadTable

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


def load_table(file: Path | str, where: list[str] | None = None, **options: Any) -> "LoadTable":
    """The table that these options stand for. Those that were not given are None."""
    from pydantic import ValidationError

    from rvsim.inputs.profiles import LoadTable

    rows: dict[str, list[str]] = {}
    for pair in where or ():
        column, equals, value = pair.partition("=")
        if not equals:
            raise refuse("", "--where", f"{pair!r} should be COLUMN=VALUE")
        rows.setdefault(column.strip(), []).append(value.strip())
    given = {key: _single(value) for key, value in options.items() if value not in (None, [])}
    if rows:
        given["where"] = {column: _single(values) for column, values in rows.items()}
    try:
        return LoadTable(file=str(file), **given)
    except ValidationError as error:
        faults = (
            Fault("", f"--{e['loc'][0]}".replace("_", "-"), e["msg"].removeprefix("Value error, "))
            for e in error.errors()
        )
        raise InputError(*faults) from None


def _single(value: Any) -> Any:
    return value[0] if isinstance(value, list) and len(value) == 1 else value
