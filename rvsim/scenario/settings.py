"""The base of every `[method.NAME]` table."""

from pydantic import BaseModel, ConfigDict, Field


class Table(BaseModel):
    """A table of a scenario file: no unknown keys, no NaN."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class MethodSettings(Table):
    vm_margin_pu: float | None = Field(default=None, ge=0, le=0.1)  # None: the scenario's
