"""Export one hour as a case that another program solves to the same voltages."""

import os
from pathlib import Path

from rvsim.errors import option, refuse
from rvsim.results.export.point import OperatingPoint, stored_point
from rvsim.writing import drafting

__all__ = ["OperatingPoint", "stored_point", "write_case"]

_SUFFIXES = (".json", ".m", ".mat")


def _check_target(path: Path, overwrite: bool, is_feeder: bool) -> None:
    if is_feeder and path.suffix.lower() != ".dss":
        raise refuse(path, "", "only OpenDSS holds an unbalanced feeder; end the name in .dss")
    if not is_feeder and path.suffix.lower() not in _SUFFIXES:
        raise refuse(path, "", "end the name in .json (pandapower), or .m or .mat (MATPOWER)")
    if path.is_dir():
        raise refuse(path, "", "this is a folder; name a file")
    if os.path.lexists(path) and not overwrite:
        cause = f"this file exists; choose another name, or pass {option('overwrite', True)}"
        raise refuse(path, "", cause)


def write_case(point: OperatingPoint, path: Path, overwrite: bool = False) -> list[str]:
    """Write the format that the suffix names, and return notes on what had to be changed."""
    _check_target(path, overwrite, point.network.grid.feeder is not None)
    if point.network.grid.feeder:
        from rvsim.results.export.opendss import as_dss

        data, notices = as_dss(point)
    elif path.suffix.lower() == ".json":
        from rvsim.results.export.pandapower import as_json, to_pandapower

        net, notices = to_pandapower(point)
        data = as_json(net)
    else:
        from rvsim.results.export.matpower import as_m, as_mat, to_matpower

        case, notices = to_matpower(point)
        data = as_m(case, path.stem, notices) if path.suffix.lower() == ".m" else as_mat(case)
    path.parent.mkdir(parents=True, exist_ok=True)
    with drafting(path) as draft:
        draft.write_bytes(data)
    return notices
