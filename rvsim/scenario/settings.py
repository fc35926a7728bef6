"""The base of every `[method.NAME]` table."""

from typing import Annotated
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel, ConfigDict, Field


def _is_a_zone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone; name one like Europe/Paris") from None


TimeZone = Annotated[str, AfterValidator(_is_a_zone)]


class Table(BaseModel):
    """A table of a scenario file: no unknown keys, no NaN."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class MethodSettings(Table):
    """The keys that every `[method.NAME]` table has."""

    vm_margin_pu: float | None = Field(default=None, ge=0, le=0.1)  # None: the scenario's
