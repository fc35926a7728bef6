"""The scenario's `[load]` table."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from rvsim.scenario.settings import Table, TimeZone

Names = str | Annotated[list[str], Field(min_length=1)]
FOLLOWER_KEYS = {
    "area": "areas",
    "zone": "zones",
    "bus": "buses",
    "load": "loads",
    "generator": "generators",
    "branch": "branches",
    "device": "devices",
}
_POWERED = ("bus", "area", "zone", "load", "generator")
_HAVING = {
    "p": _POWERED,
    "q": _POWERED,
    "vm": ("generator", "bus"),
    "status": ("generator", "branch", "load", "bus"),
    "position": ("device",),
}


def as_list(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


class FileOptions(Table):
    """The options that settle a file's ambiguities. Each is detected where the file is clear."""

    time_column: Names | None = None  # several are read together: a date and an hour
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    stamps: Literal["start", "end"] | None = None  # which end of its interval a row's time marks
    step_minutes: int | None = Field(default=None, ge=1, le=60)  # of rows that are only counted
    timezone: TimeZone | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    max_gap_hours: float = Field(default=3, ge=0, le=168)


class Source(FileOptions):
    """The options that select one series of a file."""

    file: str | None = None
    column: Names | None = None  # several are summed
    forecast_column: Names | None = None
    where: dict[str, Names] = Field(default_factory=dict)  # only the rows with these values
    values: Literal["as-written", "running-total"] | None = None  # else spikes and totals are found
    peak: float | None = Field(default=None, gt=0)


class SeriesTable(Source):
    """A `[[load.series]]` table: one quantity of some parts of the grid, over time."""

    buses: list[int | str] = Field(default_factory=list)  # the loads at these buses
    areas: list[int] = Field(default_factory=list)  # the loads and generation in these areas
    generators: list[int | str] = Field(default_factory=list)  # 12, "12:2" or a name
    zones: list[int] = Field(default_factory=list)
    loads: list[int | str] = Field(default_factory=list)  # as generators
    branches: list[str] = Field(default_factory=list)
    devices: list[str] = Field(default_factory=list)
    # One column for each, named after it.
    each: Literal["bus", "area", "zone", "load", "generator", "branch", "device"] | None = None
    quantity: Literal["p", "q", "vm", "status", "position"] = "p"
    mw: bool = False  # the values are MW, not a shape
    factors: list[Annotated[float, Field(ge=0)]] | None = Field(
        default=None, min_length=24, max_length=24
    )  # by hour of the clock, in place of a column

    @model_validator(mode="after")
    def _has_followers(self) -> Self:
        named = [noun for noun, key in FOLLOWER_KEYS.items() if getattr(self, key)]
        if bool(named) == bool(self.each):
            lists = ", ".join(FOLLOWER_KEYS.values())
            raise ValueError(f"say what follows this series: {lists}; or each")
        for noun in named or [str(self.each)]:
            if noun not in _HAVING[self.quantity]:
                has = " or ".join(f'"{name}"' for name, nouns in _HAVING.items() if noun in nouns)
                raise ValueError(f'the quantity of a {noun} is {has}, not "{self.quantity}"')
        if self.quantity != "p" and self.peak:
            raise ValueError(f'peak: only for "p"; values of "{self.quantity}" are as written')
        if self.factors is not None:
            followers = {"factors", *FOLLOWER_KEYS.values()}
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
    """The `[load]` table: the load file or daily factors, and further series."""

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
