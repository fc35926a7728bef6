"""Results as DataFrames. pandas loads on first use, since a replay itself does not need it."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rvsim.api.arguments import PathText
from rvsim.results import tables as results
from rvsim.results.commands import COMMAND_COLUMNS, command_rows
from rvsim.results.security import SECURITY_COLUMNS, security_rows
from rvsim.results.summary import summarise
from rvsim.store.store import Store

if TYPE_CHECKING:
    import pandas as pd


def table_of(
    rows: Any,
    attrs: dict[str, Any] | None = None,
    *,
    columns: Any = None,
    index: str | None = None,
    dtype: dict[str, Any] | None = None,
) -> pd.DataFrame:
    """Return a DataFrame with the figures that are not rows in its `attrs`."""
    import pandas as pd

    table = pd.DataFrame(rows, columns=columns)
    table = table.astype(dtype) if dtype else table
    table = table.set_index(index) if index else table
    table.attrs = attrs or {}
    return table


class Run:
    """A stored run, finished or not, whoever made it.

    Args:
        folder: The run's folder.

    Attributes:
        folder: The run's folder, as a `Path`.
        summary: The content of summary.json.
    """

    _split = ""  # the report's sentence on one retuning, if this call has just written it

    def __init__(self, folder: PathText) -> None:
        self.folder = Path(folder)
        with Store.read(self.folder) as store:
            self.summary: dict[str, Any] = summarise(store)

    @classmethod
    def _just_played(cls, folder: Path, summary: dict[str, Any], split: str = "") -> Run:
        """Return the run without reading every hour again for its summary."""
        run = cls.__new__(cls)
        run.folder, run.summary, run._split = folder, summary, split
        return run

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    @cached_property
    def hours(self) -> pd.DataFrame:
        """A row for each hour, with the columns of hours.csv."""
        optional = {"load_margin": float, "reserve_mvar": float}
        with Store.read(self.folder) as store:
            return table_of(
                results.hour_rows(store), columns=results.hour_columns(store), dtype=optional
            )

    @cached_property
    def ticks(self) -> pd.DataFrame:
        """A row for each tick, with the columns of ticks.csv. It is empty without `[time]`."""
        with Store.read(self.folder) as store:
            return table_of(results.tick_rows(store), columns=results.TICK_COLUMNS)

    @cached_property
    def schedule(self) -> pd.DataFrame:
        """A row for each control in each hour, with the columns of schedule.csv."""
        with Store.read(self.folder) as store:
            rows = results.schedule_rows(store)
            return table_of(rows, columns=results.SCHEDULE_COLUMNS, dtype={"position": "Int64"})

    @cached_property
    def commands(self) -> pd.DataFrame:
        """A row for each order, accepted or refused, with the columns of commands.csv."""
        with Store.read(self.folder) as store:
            return table_of(command_rows(store), columns=COMMAND_COLUMNS, dtype={"value": float})

    @cached_property
    def security(self) -> pd.DataFrame:
        """Each outage's worst breach in each hour, with the columns of security.csv."""
        with Store.read(self.folder) as store:
            return table_of(security_rows(store), columns=SECURITY_COLUMNS, dtype={"amount": float})

    @cached_property
    def vm_pu(self) -> pd.DataFrame:
        """The voltage magnitudes, with a row for each step and a column for each bus number."""
        with Store.read(self.folder) as store:
            index = store.study.system.grid.bus_index
            rows = [abs(hour.v_pu[list(index.values())]) for hour in store.hours()]
        return table_of(rows, columns=list(index)).rename_axis(index="step", columns="bus")

    def to_pandapower(self, step: int) -> Any:
        """Return the hour `step`, counted from 0, as a pandapower net."""
        from rvsim.results.export import stored_point
        from rvsim.results.export.pandapower import to_pandapower

        with Store.read(self.folder) as store:
            return to_pandapower(stored_point(store, step))[0]

    def verify(self) -> list[str]:
        """Return the findings of `verify` as text. The list is empty if the run verifies."""
        from rvsim.results.verify import verify

        return [str(finding) for finding in verify(self.folder).findings]
