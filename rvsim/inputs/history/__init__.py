"""The scenario's `[history]`: what a grid did over time.

`snapshots`, `chronics` and `changes` each read one form into an `Operation`, as `[load]` does its
series. `statuses` and `controls` then turn that into a study's schedule and record.
"""

from pathlib import Path

from rvsim.grid.model import Grid
from rvsim.inputs.history.operation import Operation
from rvsim.inputs.history.table import HistoryTable

__all__ = ["HistoryTable", "Operation", "read_history"]


def read_history(table: HistoryTable, grid: Grid, folder: Path) -> Operation:
    """Read the history of this grid. Paths are relative to `folder`."""
    if table.snapshots is not None:
        from rvsim.inputs.history.snapshots import read_snapshots

        return read_snapshots(table, grid, folder)
    if table.chronics is not None:
        from rvsim.inputs.history.chronics import read_chronics

        return read_chronics(table, grid, folder / table.chronics)
    from rvsim.inputs.history.changes import read_changes

    return read_changes(table, grid, folder)
