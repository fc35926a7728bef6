"""The scenario's `[load]` table."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from rvsim.methods.settings import Table

Columns = str | Annotated[list[str], Field(min_length=1)]  # several are summed
DateOrder = Literal["dmy", "mdy", "ymd"]
Stamps = Literal["start", "end"]
DecimalMark = Literal[".", ","]


class Layout(Table):
    """What settles a file's ambiguities. Each is found from the file where that is plain."""

    time_column: Columns | None = None  # several are read together: a date and an hour
    date_order: DateOrder | None = None
    stamps: Stamps | None = None  # which end of its interval a row's time marks
    timezone: str | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
    sheet: str | None = None
    max_gap_hours: float = Field(default=3, ge=0, le=168)


class Source(Table):
    """One series of a file."""

    file: str | None = None
    column: Columns | None = None
    forecast_column: Columns | None = None
    where: dict[str, str] = Field(default_factory=dict)  # only the rows with these values
    peak: float | None = Field(default=None, gt=0)


class SeriesTable(Source):
    """A `[[load.series]]`: a profile of its own for some loads or generators."""

    buses: list[int] = Field(default_factory=list)  # the loads at these buses
    areas: list[int] = Field(default_factory=list)  # the loads and generation in these areas
    generators: list[int | str] = Field(default_factory=list)  # 12, "12:2" or a name

    @model_validator(mode="after")
    def _has_followers(self) -> Self:
        if not (self.buses or self.areas or self.generators):
            raise ValueError("say what follows this series: buses, areas or generators")
        return self


class LoadTable(Source, Layout):
    factors: list[Annotated[float, Field(ge=0)]] | None = Field(
        default=None, min_length=1, max_length=24
    )
    series: list[SeriesTable] = Field(default_factory=list)

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.factors is not None and self.file is not None:
            raise ValueError("give factors or file, not both")
        if self.file is None:
            if self.factors is None:
                raise ValueError("give factors (one for each hour of the day) or file")
            if others := sorted(self.model_dump(exclude_defaults=True).keys() - {"factors"}):
                raise ValueError(f"{', '.join(others)}: only with file, not with factors")
        return self

    def files(self) -> list[str]:
        """Every path that the table names, as written, each once."""
        named = (source.file for source in (self, *self.series))
        return list(dict.fromkeys(file for file in named if file is not None))
