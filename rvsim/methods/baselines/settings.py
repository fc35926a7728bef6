"""`[method.local]`."""

from typing import Annotated, Literal

from pydantic import Field

from rvsim.scenario.settings import MethodSettings

_Percent = Annotated[float, Field(ge=-50, le=50)]


class Settings(MethodSettings):
    """None leaves a setting to the grid file or to commissioning."""

    target_pu: float | None = Field(default=None, gt=0.5, lt=1.5)
    dead_band_pu: float = Field(default=0.03, gt=0, le=0.5)  # the whole width
    bank_control: Literal["mvar", "voltage"] | None = None
    line_drop_percent: tuple[_Percent, _Percent] | None = None  # R and X, at rated current
    use_file_bands: bool = True
    delay_seconds: float = Field(default=0, ge=0, le=86_400)
    bank_delay_seconds: float | None = Field(default=None, ge=0, le=86_400)
