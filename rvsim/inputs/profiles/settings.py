"""The scenario's `[load]` table."""

from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator, model_validator

from rvsim.scenario.settings import Table

Names = str | Annotated[list[str], Field(min_length=1)]


def as_list(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


class FileOptions(Table):
    """The options that settle a file's ambiguities. Each is detected where the file is clear."""

    time_column: Names | None = None  # several are read together: a date and an hour
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    stamps: Literal["start", "end"] | None = None  # which end of its interval a row's time marks
    step_minutes: int | None = Field(default=None, ge=1, le=60)  # of rows that are only counted
    timezone: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    max_gap_hours: float = Field(default=3, ge=0, le=168)

    @field_validator("timezone")
    @classmethod
    def _is_a_zone(cls, name: str | None) -> str | None:
        try:
            return name if name is None else ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is not a time zone; name one like Europe/Paris") from None


class Source(FileOptions):
    """The options that select one series of a file."""

    file: str | None = None
    column: Names | None = None  # several are summed
    forecast_column: Names | None = None
    where: dict[str, Names] = Field(default_factory=dict)  # only the rows with these values
    values: Literal["as-written", "running-total"] | None = None  # else spikes and totals are found
    peak: float | None = Field(default=None, gt=0)


class SeriesTable(Source):
    """A `[[load.series]]` table: a separate profile for some loads or generators."""

    buses: list[int] = Field(default_factory=list)  # the loads at these buses
    areas: list[int] = Field(default_factory=list)  # the loads and generation in these areas
    generators: list[int | str] = Field(default_factory=list)  # 12, "12:2" or a name
    each: Literal["bus", "area", "generator"] | None = None  # one column for each, named after it
    mw: bool = False  # the values are MW, not a shape
    factors: list[Annotated[float, Field(ge=0)]] | None = Field(
        default=None, min_length=24, max_length=24
    )  # by hour of the clock, in place of a column

    @model_validator(mode="after")
    def _has_followers(self) -> Self:
        if bool(self.buses or self.areas or self.generators) == bool(self.each):
            raise ValueError("say what follows this series: buses, areas or generators; or each")
        if self.factors is not None:
            followers = {"factors", "buses", "areas", "generators"}
            if others := sorted(self.model_dump(exclude_defaults=True).keys() - followers):
                raise ValueError(f"{', '.join(others)}: only with a column, not with factors")
            return self
        if self.each and (self.column or self.forecast_column):
            raise ValueError("each finds its columns by their names: leave the columns out")
        if self.mw and self.peak:
            raise ValueError("give mw or peak, not both")
        if not (self.file or self.column or self.where or self.each):
            raise ValueError("say where this series is: column, where, file or factors")
        return self


class LoadTable(Source):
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
            daily = {"series"} if all(one.factors for one in self.series) else set()
            given = self.model_dump(exclude_defaults=True).keys()
            if others := sorted(given - {"factors", *daily}):
                raise ValueError(f"{', '.join(others)}: only with file, not with factors")
        return self

    def files(self) -> list[str]:
        """Return every path that the table names, as written and without repeats."""
        named = (source.file for source in (self, *self.series))
        return list(dict.fromkeys(file for file in named if file is not None))
