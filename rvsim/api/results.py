"""A stored run as DataFrames."""

from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from rvsim.api.arguments import PathText
from rvsim.runs import results
from rvsim.runs.cases import stored_point
from rvsim.runs.store import Store
from rvsim.runs.summary import summarise


class Run:
    """`Run(folder)` opens any run, whoever made it."""

    def __init__(self, folder: PathText) -> None:
        self.folder = Path(folder)
        with Store.read(self.folder) as store:
            self.summary: dict[str, Any] = summarise(store)

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    @cached_property
    def hours(self) -> pd.DataFrame:
        """The columns of hours.csv."""
        with Store.read(self.folder) as store:
            table = pd.DataFrame(results.hour_rows(store), columns=results.HOUR_COLUMNS)
        return table.astype({"load_margin": float, "reserve_mvar": float})

    @cached_property
    def schedule(self) -> pd.DataFrame:
        """The columns of schedule.csv."""
        with Store.read(self.folder) as store:
            table = pd.DataFrame(results.schedule_rows(store), columns=results.SCHEDULE_COLUMNS)
        return table.astype({"position": "Int64"})

    @cached_property
    def vm_pu(self) -> pd.DataFrame:
        """A row for each step and a column for each bus number."""
        with Store.read(self.folder) as store:
            index = store.study.system.grid.bus_index
            rows = [abs(hour.v_pu[list(index.values())]) for hour in store.hours()]
        return pd.DataFrame(rows, columns=list(index)).rename_axis(index="step", columns="bus")

    def to_pandapower(self, step: int) -> Any:
        """One hour as a pandapower net."""
        from rvsim.runs.cases.pandapower import to_pandapower

        with Store.read(self.folder) as store:
            return to_pandapower(stored_point(store, step))[0]

    def verify(self) -> list[str]:
        """What `rvsim verify` finds wrong: nothing, if the run agrees with its second opinion."""
        from rvsim.runs.verify import verify

        return [str(finding) for finding in verify(self.folder).findings]
