"""What a study was read from: its files, its keys, and a digest of both."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from rvsim import codec
from rvsim.grid.feeder import Feeder
from rvsim.grid.model import Grid
from rvsim.inputs.history.table import matching_files
from rvsim.inputs.scenario.lines import Key
from rvsim.inputs.scenario.paths import with_paths
from rvsim.ownership import file_digest
from rvsim.scenario.profile import Profile
from rvsim.scenario.study import Origin

_MODEL_SUFFIXES = (".xml", ".rdf", ".zip")


def origin_of(
    tables: dict[str, Any],
    folder: Path,
    file: str,
    grid: Grid | None,
    profile: Profile,
    feeder: Feeder | None = None,
) -> Origin:
    """Describe a valid scenario. `grid` is the one that a caller gave in place of a source.

    The digest covers the tables' values and the bytes of the files that they name. Comments, the
    order of keys, and the files' names and places do not count.
    """
    files = [os.path.abspath(file)] if os.path.isfile(file) else []
    digests: list[str] = []

    def content(key: Key, name: str) -> str:
        if key[-1] == "snapshots":  # their order counts
            groups = [_files_at(folder / one) for one in matching_files(name, folder)]
        elif key[-1] == "chronics":
            groups = [_files_at(path) for path in sorted((folder / name).iterdir())]
        else:
            groups = [_files_at(folder / name)]
        files.extend(os.path.abspath(path) for named in groups for path in named)
        digests.extend(own := [d for named in groups for d in sorted(map(file_digest, named))])
        return " ".join(own) or name

    described = json.dumps(with_paths(tables, folder, content), sort_keys=True, default=str)
    digest = hashlib.sha256(described.encode())
    if "history" in tables:  # the files' names may give the times
        digest.update(codec.encode(profile.times))
    if feeder:  # its master file names others
        digest.update(feeder.script.encode())
    if grid:  # a net may bring its own profiles, which no file holds
        digest.update(codec.encode(grid) + codec.encode(profile))
    keys = set(tables)
    for name, given in tables.items():
        for table in given if isinstance(given, list) else [given]:
            keys |= {f"{name}.{key}" for key in table}
    return Origin(digest.hexdigest(), tuple(sorted(keys)), tuple(files), tuple(digests))


def _files_at(path: Path) -> list[Path]:
    """Return the file itself, or those of a model that is a folder."""
    found = [path]
    if os.path.isdir(path):
        found = [file for file in path.iterdir() if file.suffix.lower() in _MODEL_SUFFIXES]
    return [file for file in found if os.path.isfile(file)]
