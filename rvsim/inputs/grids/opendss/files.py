"""Finds and reads the files that a script names, as OpenDSS would on Windows."""

import os
import re
from pathlib import Path, PureWindowsPath

import numpy as np

from rvsim.arrays import Floats
from rvsim.inputs.files import read_bytes, read_text
from rvsim.inputs.grids.common import LIMIT_MB

_MOST_READS = 20_000
_BINARY = {"sngfile": "<f4", "dblfile": "<f8"}


class ScriptFault(Exception):
    """What is wrong with a command. The reader adds its file and line."""


class Files:
    """The files of one feeder. With a `root`, nothing outside that folder is looked at."""

    def __init__(self, folder: Path, root: Path | None) -> None:
        self.folder = Path(os.path.abspath(folder))  # where relative names start
        self._root = root and Path(os.path.realpath(root))
        self._reads = self._size = 0
        self.read: dict[Path, None] = {}

    def find(self, name: str) -> Path | None:
        """Return the path, in any letter case. Of another computer's, the end may be here."""
        given = PureWindowsPath(name.strip())
        if not given.anchor:
            return self._walk(self.folder, given.parts)
        parts = given.parts[1:]
        tries = [] if given.drive or self._root else [(Path("/"), parts)]
        tries += [(self.folder, parts[k:]) for k in range(len(parts))]
        return next(filter(None, (self._walk(*one) for one in tries)), None)

    def _walk(self, path: Path, parts: tuple[str, ...]) -> Path | None:
        for part in parts:
            if not os.path.exists(path / part):
                names = sorted(os.listdir(path)) if os.access(f"{path}/.", os.R_OK) else []
                part = next((name for name in names if name.lower() == part.lower()), part)
            path = Path(os.path.realpath(path / part))
            if self._root and not path.is_relative_to(self._root):
                raise ScriptFault("an uploaded feeder reads only the files sent with it")
        return path if os.path.exists(path) else None

    def needed(self, name: str, suffix: str = "") -> Path:
        if path := self.find(name) or self.find(name + suffix):
            return path
        raise ScriptFault(f"there is no file {name!r}")

    def text(self, path: Path) -> str:
        return read_text(self._counted(path), LIMIT_MB)

    def _counted(self, path: Path) -> Path:
        self.read[path] = None
        self._reads += 1
        self._size += os.path.getsize(path) if os.path.isfile(path) else 0
        if self._reads > _MOST_READS or self._size > LIMIT_MB * 1e6:
            raise ScriptFault(f"a feeder may read {_MOST_READS:,} files, with {LIMIT_MB} MB in all")
        return path

    def rows(self, path: Path) -> list[list[str]]:
        lines = (re.split("!|//", line)[0] for line in self.text(path).split("\n"))
        return [row for line in lines if (row := re.findall(r"[^\s,\"']+", line))]

    def table(self, kind: str, name: str, columns: list[int], header: bool = False) -> Floats:
        """Return columns, counted from 0, of a text file or of one of the two binary `kind`s."""
        path = self.needed(name)
        if kind in _BINARY:
            data, dtype = read_bytes(self._counted(path), LIMIT_MB), np.dtype(_BINARY[kind])
            rows = len(data) // (dtype.itemsize * len(columns))
            return np.frombuffer(data, dtype, rows * len(columns)).reshape(rows, len(columns)).T
        values = []
        for number, row in enumerate(self.rows(path)[header:], 1 + header):
            try:
                values.append([float(row[column]) for column in columns])
            except (ValueError, IndexError):
                place = f"row {number} of {name!r}"
                raise ScriptFault(f"{place} has no number in column {columns[-1] + 1}") from None
        return np.array(values).reshape(-1, len(columns)).T
