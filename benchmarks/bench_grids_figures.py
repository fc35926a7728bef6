"""Every standard grid against its format's own solver, and the time to read a large case."""

import numpy as np

from benchmarks.harness import report, seconds
from rvsim.inputs.grids import from_pandapower, read_grid
from rvsim.inputs.grids.matpower_files import read_m, standard_case
from rvsim.inputs.grids.pandapower.named import builders, named_net
from tests.grids.cases import pandapower_solved, pypower_vm_pu, solve

PYPOWER_MOST_BUSES = 15_000


def matpower_cases() -> None:
    apart_pu, unsolved = [], 0
    paths = sorted(standard_case("case9").parent.glob("case*.m"))
    for path in paths:
        flow = solve(read_grid(str(path)))
        unsolved += not flow.converged
        if len(flow.v_pu) <= PYPOWER_MOST_BUSES:
            case = read_m(path)
            theirs = pypower_vm_pu(case["bus"], case["gen"], case["branch"], case["baseMVA"].item())
            if theirs is not None:
                apart_pu.append(np.abs(flow.vm_pu - theirs).max())
    report("MATPOWER cases left unsolved", unsolved, f"of {len(paths)}", at_most=0)
    report(
        "MATPOWER cases, pu from PYPOWER", np.max(apart_pu), f"{len(apart_pu)} cases", at_most=1e-6
    )


def pandapower_networks() -> None:
    apart_pu = []
    for name in sorted(builders().keys() - {"case11_iwamoto"}):  # runpp does not solve that one
        grid = from_pandapower(net := named_net(name))
        ours = solve(grid).vm_pu[[grid.bus_index[number] for number in net.bus.index]]
        theirs = pandapower_solved(net).res_bus.vm_pu.to_numpy()
        apart_pu.append(np.abs(np.nan_to_num(ours) - np.nan_to_num(theirs)).max())
    detail = f"{len(apart_pu)} networks"
    report("pandapower networks, pu from runpp", np.max(apart_pu), detail, at_most=1e-6)


def main() -> None:
    report("Seconds to read case9241pegase", seconds(lambda: read_grid("matpower:case9241pegase")))
    matpower_cases()
    pandapower_networks()


if __name__ == "__main__":
    main()
