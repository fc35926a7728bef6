"""From what Python callers pass to grids, studies and runtimes."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import entry_points
from os import PathLike
from typing import Any

from threadpoolctl import threadpool_limits

from rvsim.errors import refuse
from rvsim.grid.model import Grid
from rvsim.inputs.grids import from_pandapower, read_grid
from rvsim.inputs.scenario import load_study, study_from
from rvsim.loop.runtime import Runtime
from rvsim.loop.study import Study

PathText = str | PathLike[str]


def _is_net(value: Any) -> bool:
    return any(kind.__name__ == "pandapowerNet" for kind in type(value).__mro__)


def grid_of(grid: Any) -> Grid:
    """A grid source or a pandapower net."""
    if _is_net(grid):
        return from_pandapower(grid, str(grid.get("name") or "network"))
    if isinstance(grid, str | PathLike):
        return read_grid(str(grid))
    raise refuse("", "grid", f"pass a grid source or a pandapower net, not a {type(grid).__name__}")


def study_of(scenario: Any) -> Study:
    """A built-in name, a TOML file, a pandapower net, or tables whose `source` may be a net."""
    if isinstance(scenario, str | PathLike):
        return load_study(str(scenario))
    if _is_net(scenario):
        scenario = {"grid": {"source": scenario}}
    if not isinstance(scenario, Mapping):
        kind = type(scenario).__name__
        raise refuse(
            "", "scenario", f"pass a name, a path, a dict or a pandapower net, not a {kind}"
        )
    table = scenario.get("grid")
    if not isinstance(table, Mapping) or not _is_net(table.get("source")):
        return study_from(dict(scenario))
    grid, rest = grid_of(table["source"]), {k: v for k, v in table.items() if k != "source"}
    return study_from({**scenario, "grid": rest}, grid=grid, name=grid.name)


@contextmanager
def runtime_of(name: str, address: str | None, workers: int | None) -> Iterator[Runtime]:
    """The core imports no Ray: the package that does registers how runtimes are opened."""
    (opener,) = entry_points(group="rvsim.runtimes", name="open")
    with threadpool_limits(1), opener.load()(name, address, workers) as runtime:
        yield runtime
