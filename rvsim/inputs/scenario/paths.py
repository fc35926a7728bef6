"""Rewrite and confine the file paths in a scenario."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rvsim.inputs.scenario.lines import Key

_NAMED_GRID = re.compile(r"(matpower|pandapower|simbench):[\w .+-]*", re.IGNORECASE)
_PATH_KEYS = ("file", "source", "snapshots", "chronics", "changes")


def with_paths(
    tables: dict[str, Any], folder: Path, change: Callable[[Key, str], str]
) -> dict[str, Any]:
    """A copy with each path given forward slashes and passed to `change`."""

    def walk(value: Any, key: Key) -> Any:
        if isinstance(value, dict):
            return {name: walk(item, (*key, name)) for name, item in value.items()}
        if isinstance(value, list):
            return [walk(item, (*key, k)) for k, item in enumerate(value)]
        if not isinstance(value, str) or key[-1] not in _PATH_KEYS:
            return value
        if key[-1] in ("source", "changes") and _NAMED_GRID.fullmatch(value):
            return value
        return change(key, value if os.path.exists(folder / value) else value.replace("\\", "/"))

    return walk(tables, ())


def inside(folder: Path, name: str) -> bool:
    """Whether a path is inside the folder once symbolic links are resolved."""
    if "\0" in name or name.startswith("~") or ":" in name:
        return False
    return Path(os.path.realpath(folder / name)).is_relative_to(os.path.realpath(folder))
