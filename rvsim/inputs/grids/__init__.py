"""The grid readers. Each reader imports its libraries only when it is used.

Parts that are out of service stay out. A bus that is cut off from every slack has no voltage, and
its load is unserved. Star points and open branch ends are extra buses, which only an exported case
shows. No file can name a module to import, and pickles are refused.

A tie is solved with its own resistance, and a reactance across which the grid's large flows drop
1e-7 pu. Exports have that reactance too. Ties in a loop share by their impedances, up to 30 to 1.
Of two generators with different set points across a tie, one goes to a reactive limit. If neither
has one, the power flow has no solution and names the tie.

A regulator of anything but a voltage gives no band, and `local` treats its device like any other.

`tests/samples/check_grids.py` compares the files in `$RVSIM_SAMPLES/grids` with other solvers.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rvsim.errors import nearest, refuse
from rvsim.grid.model import Grid
from rvsim.scenario.profile import Profile

_FAMILIES = ("matpower", "pandapower", "simbench")
_FORMATS = (
    "MATPOWER .m or .mat, pandapower .json or .xlsx, PSS/E .raw, a CGMES .zip, UCTE .uct, "
    ".xiidm or OpenDSS .dss"
)


def read_grid(source: str, folder: Path = Path(), confined: bool = False) -> Grid:
    """Read `matpower:NAME`, `pandapower:NAME`, `simbench:CODE`, or a path within `folder`.

    A `confined` file may name no other outside that folder.
    """
    family, name = _split(source)
    if family == "matpower":
        from rvsim.inputs.grids.matpower_files import standard_case

        return _read_file(standard_case(name))
    if family == "pandapower":
        from rvsim.inputs.grids.pandapower.named import named_net

        return from_pandapower(named_net(name), name)
    if family == "simbench":
        from rvsim.inputs.grids.simbench import simbench_grid

        return simbench_grid(name)
    path = folder / source
    if ":" in source[2:] and not os.path.exists(path):
        known = nearest(source.partition(":")[0], _FAMILIES)
        raise refuse(source, "", f"no such file or family of grids; {known}")
    if path.suffix.lower() == ".dss" and not os.path.isdir(path):
        from rvsim.inputs.grids.common import Findings
        from rvsim.inputs.grids.opendss.convert import read_feeder

        return read_feeder(path, Findings(path), folder if confined else None)
    return _read_file(path)


def own_profile(
    source: str | Mapping[str, Any], grid: Grid, folder: Path = Path()
) -> Profile | None:
    """Return a feeder's load shapes or a SimBench grid's own profiles; else None."""
    if grid.feeder:
        from rvsim.inputs.grids.opendss.shapes import feeder_profile

        return feeder_profile(grid)
    family, name = _split(source) if isinstance(source, str) else ("net", grid.name)
    if family not in ("simbench", "net") and (family or not name.lower().endswith(".json")):
        return None
    from rvsim.inputs.grids.pandapower.files import read_json
    from rvsim.inputs.grids.simbench import simbench_net, simbench_profile

    if isinstance(source, str):
        source = simbench_net(name) if family else read_json(folder / name)
    return simbench_profile(source, grid, name)


def from_pandapower(net: Any, name: str = "network") -> Grid:
    """Convert a pandapower net to a grid, without changing the net."""
    from rvsim.inputs.grids.common import Findings
    from rvsim.inputs.grids.pandapower.convert import from_net

    return from_net(net, name, Findings(name))


def _split(source: str) -> tuple[str, str]:
    family, colon, name = source.strip().partition(":")
    return (family.lower(), name.strip()) if colon and family.lower() in _FAMILIES else ("", source)


def _read_file(path: Path) -> Grid:
    from rvsim.inputs.grids.common import Findings

    suffix, findings = path.suffix.lower(), Findings(path)
    if suffix == ".zip" or os.path.isdir(path):
        from rvsim.inputs.grids.cgmes.convert import read_cgmes

        return read_cgmes(path, findings)
    if suffix in (".xml", ".rdf"):
        raise refuse(
            path,
            "",
            "a CGMES model is several files; name their folder, or a zip of them",
        )
    if suffix in (".m", ".mat"):
        from rvsim.inputs.grids.matpower import from_case
        from rvsim.inputs.grids.matpower_files import read_m, read_mat

        return from_case(read_m(path) if suffix == ".m" else read_mat(path), path.stem, findings)
    if suffix in (".json", ".xlsx"):
        from rvsim.inputs.grids.pandapower.convert import from_net
        from rvsim.inputs.grids.pandapower.files import read_excel, read_json

        net = read_json(path) if suffix == ".json" else read_excel(path)
        return from_net(net, path.stem, findings)
    if suffix == ".raw":
        from rvsim.inputs.grids.psse.convert import read_raw

        return read_raw(path, findings)
    if suffix in (".uct", ".ucte"):
        from rvsim.inputs.grids.ucte import read_ucte

        return read_ucte(path, findings)
    if suffix in (".xiidm", ".iidm"):
        from rvsim.inputs.grids.xiidm.convert import read_xiidm

        return read_xiidm(path, findings)
    if suffix in (".p", ".pkl", ".pickle"):
        cause = "a pickle can run code and is never opened; save the net with pandapower.to_json"
        raise refuse(path, "", cause)
    named = f"matpower:{path.name}" if not suffix else "matpower:NAME"
    cause = f"a grid is a file ({_FORMATS}), or {named}, pandapower:NAME or simbench:CODE"
    raise refuse(path, "", cause)
