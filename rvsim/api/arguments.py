"""Conversion of callers' arguments into grids, studies, lists and runtimes."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeVar

from rvsim import feedback
from rvsim.errors import option, refuse

if TYPE_CHECKING:
    from rvsim.grid.model import Grid
    from rvsim.loop.runtime import Runtime
    from rvsim.scenario.study import Study

PathText = str | PathLike[str]
Name = TypeVar("Name")


def _is_net(value: Any) -> bool:
    return any(kind.__name__ == "pandapowerNet" for kind in type(value).__mro__)


def _read(grid: Any) -> "Grid":
    from rvsim.inputs.grids import from_pandapower, read_grid

    if _is_net(grid):
        return from_pandapower(grid, str(grid.get("name") or "network"))
    if isinstance(grid, str | PathLike):
        return read_grid(str(grid))
    raise refuse("", "grid", f"pass a grid source or a pandapower net, not a {type(grid).__name__}")


def grid_of(grid: Any) -> "Grid":
    """Read a grid source or a pandapower net, and pass on the reader's notices."""
    read = _read(grid)
    feedback.notice(*read.notices)
    return read


def study_of(scenario: Any) -> "Study":
    """Load a built-in name, a TOML file, a net, or tables whose `source` may be a net."""
    from rvsim.inputs.scenario import load_study, study_from

    if isinstance(scenario, str | PathLike):
        return load_study(str(scenario))
    if _is_net(scenario):
        scenario = {"grid": {"source": scenario}}
    if not isinstance(scenario, Mapping):
        cause = f"pass a name, a path, a dict or a pandapower net, not a {type(scenario).__name__}"
        raise refuse("", "scenario", cause)
    table = scenario.get("grid")
    if not isinstance(table, Mapping) or not _is_net(table.get("source")):
        return study_from(dict(scenario))
    grid, rest = _read(table["source"]), {k: v for k, v in table.items() if k != "source"}
    return study_from({**scenario, "grid": rest}, grid=grid, name=grid.name, net=table["source"])


def numbers(given: str | Iterable[float] | None, keyword: str, wanted: str) -> list[float]:
    """Return the numbers in a list, or in text with commas between them."""
    try:
        words = given.replace(",", " ").split() if isinstance(given, str) else given
        return [] if words is None else [float(word) for word in words]
    except (TypeError, ValueError):
        raise refuse("", option(keyword), f"{given!r} is no list of {wanted}") from None


def named_numbers(
    given: str | Mapping[Any, float], keyword: str, example: str, name_of: Callable[[str], Name]
) -> dict[Name, float]:
    """Return the pairs in a dict, or in text of the form `NAME=NUMBER,NAME=NUMBER`."""
    pairs = [f"{k}={v}" for k, v in given.items()] if hasattr(given, "items") else None
    found: dict[Name, float] = {}
    for pair in filter(str.strip, str(given).split(",") if pairs is None else pairs):
        word, _, number = pair.partition("=")
        try:
            name, value = name_of(word.strip()), float(number)
        except ValueError:
            cause = f"write pairs, as in {example}, not {pair!r}"
            raise refuse("", option(keyword), cause) from None
        if name in found:
            raise refuse("", option(keyword), f"{name} is already in this list; name it once")
        found[name] = value
    return found


@contextmanager
def runtime_of(name: str, address: str | None, workers: int | None) -> Iterator["Runtime"]:
    """Open a runtime. The core imports no Ray, so `rvsim_actors` registers the opener."""
    from importlib.metadata import entry_points

    from threadpoolctl import threadpool_limits

    (opener,) = entry_points(group="rvsim.runtimes", name="open")
    with threadpool_limits(1), opener.load()(name, address, workers) as runtime:
        yield runtime
