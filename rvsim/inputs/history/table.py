"""The scenario's `[history]` table, and the files that it names."""

import glob
import os
import re
from datetime import datetime
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from rvsim.errors import refuse
from rvsim.scenario.settings import Table, TimeZone

_GRID_SUFFIXES = ".m .mat .json .xlsx .raw .zip .uct .ucte .xiidm .iidm"


def _is_a_time(text: str) -> str:
    try:
        if 1900 <= datetime.fromisoformat(text).year < 2200:
            return text
    except ValueError:
        pass
    raise ValueError(f'{text!r} is not a time from 1900 to 2199; write it as "2024-03-04 00:00"')


class HistoryTable(Table):
    """The source of a history, and its times where the files give none."""

    snapshots: str | None = None
    chronics: str | None = None
    changes: str | None = None
    start: Annotated[str, AfterValidator(_is_a_time)] | None = None
    step_minutes: int | None = Field(default=None, ge=1, le=1440)
    timezone: TimeZone | None = None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if [self.snapshots, self.chronics, self.changes].count(None) != 2:
            raise ValueError("give one of snapshots, chronics and changes")
        return self


def matching_files(pattern: str, folder: Path) -> list[str]:
    """Return the files that a pattern names, or the grids in a folder, with 2 before 10."""
    pattern = os.path.normpath(pattern)  # `**/..` must not lead out of a confined folder
    if os.path.isdir(folder / pattern):
        inside = glob.glob(os.path.join(glob.escape(pattern), "*"), root_dir=folder)
        names = [name for name in inside if Path(name).suffix.lower() in _GRID_SUFFIXES.split()]
        names = names or [name for name in inside if os.path.isdir(folder / name)]
    else:
        names = glob.glob(pattern, root_dir=folder, recursive=True)
    return sorted(names, key=_natural_order)


def snapshot_files(pattern: str, folder: Path) -> list[str]:
    if not (names := matching_files(pattern, folder)):
        raise refuse(folder / pattern, "", 'no snapshot has such a name; write one as "day/*.raw"')
    return names


def _natural_order(name: str) -> tuple[list[str], str]:
    return [part.zfill(40 * part.isdecimal()) for part in re.split(r"(\d+)", name.lower())], name
