"""Solves each grid in $RVSIM_SAMPLES/grids with rvsim and with that format's own solver.

PSS/E is not free, so a RAW file is held to the MATPOWER rendering of the same grid beside it.
"""

import json
import os
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pandapower as pp

sys.path.insert(0, str(Path(__file__).parents[2]))

from tests.commands import rvsim
from tests.grids.cases import pandapower_solved, pypower_vm_pu

LOSSES_MW = {"example_2.4.0.json": 1.9893}


def by_pypower(path):
    """For files of plain tables, which are read here without rvsim."""
    text = re.sub("%.*", "", path.read_text("latin-1"))
    bodies = (re.search(rf"\.{t}\s*=\s*\[(.*?)\]", text, re.S)[1] for t in ("bus", "gen", "branch"))
    tables = [np.loadtxt(body.replace(";", "\n").splitlines(), ndmin=2) for body in bodies]
    vm_pu = pypower_vm_pu(*tables, float(re.search(r"baseMVA\s*=\s*([\d.]+)", text)[1]))
    return dict(zip(tables[0][:, 0].astype(int), vm_pu, strict=True))


def by_pandapower(path):
    with warnings.catch_warnings(action="ignore"):
        net = pp.from_json(str(path)) if path.suffix == ".json" else pp.from_excel(str(path))
    return pandapower_solved(net).res_bus.vm_pu.to_dict()


def by_pypower_on_its_twin(path):
    return by_pypower(path.with_name(path.stem.replace("-", "_") + ".m"))


SOLVERS = {
    ".m": by_pypower,
    ".json": by_pandapower,
    ".xlsx": by_pandapower,
    ".raw": by_pypower_on_its_twin,
}


def agrees(path):
    solver = SOLVERS[path.suffix.lower()]
    ours, theirs = json.loads(rvsim("flow", path, "--no-q-limits", "--json").stdout), solver(path)
    vm_pu = np.array([[ours["vm"][str(bus)] for bus in theirs], list(theirs.values())], float)
    worst_pu = np.abs(np.diff(np.nan_to_num(vm_pu), axis=0)).max()
    loss_mw = ours["loss_mw"]
    print(f"{path.name}: loss {loss_mw} MW, {worst_pu:.1e} pu from {solver.__name__}")
    return worst_pu <= 1e-6 and abs(loss_mw - LOSSES_MW.get(path.name, loss_mw)) < 5e-5


def main():
    if not (folder := os.environ.get("RVSIM_SAMPLES")):
        sys.exit("RVSIM_SAMPLES must name the folder of outside samples")
    paths = sorted(p for p in Path(folder, "grids").glob("*") if p.suffix.lower() in SOLVERS)
    if not paths:
        sys.exit(f"{folder}/grids holds no grid files")
    if wrong := [path.name for path in paths if not agrees(path)]:
        sys.exit(f"these disagree: {', '.join(wrong)}")


if __name__ == "__main__":
    main()
