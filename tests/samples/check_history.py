"""Real histories, from the outside samples in the folder that RVSIM_SAMPLES names."""

import os
import tempfile
from pathlib import Path

import numpy as np
import pandapower
import pandas as pd

from rvsim import api

SAMPLES = Path(os.environ["RVSIM_SAMPLES"]).resolve()


def rts(out):
    """RTS-GMLC from its three files as they are: 14 days with nothing moving, and one optimised."""
    load, generation, commitment = (
        str(SAMPLES / f"history/rts/{name}.csv") for name in ("load", "generation", "commitment")
    )
    series = [
        {"each": "area", "mw": True},
        {"file": generation, "each": "generator", "mw": True},
        {"file": commitment, "each": "generator", "quantity": "status"},
    ]
    scenario = {
        "grid": {"source": str(SAMPLES / "grids/RTS_GMLC.m")},
        "taps": [{"branches": "all", "ratio": {"min": 0.9, "max": 1.1, "step": 0.005}}],
        "load": {"file": load, "series": series},
    }
    fixed = api.replay(scenario, method="fixed", days=14, runtime="local", out=out / "fixed")
    assert (len(fixed.hours), fixed.summary["unserved_mwh"]) == (336, 0)
    summary = api.replay(scenario, runtime="local", out=out / "default").summary
    assert summary["optimiser_failures"] == 0
    # With bus 207's units off, some hours have no solution at any setting.
    assert summary["failed_hours"] == sum(hour["failed"] for hour in summary["unsaveable"])
    assert summary["violation_hours"] <= (fixed.hours["status"][:24] != "ok").sum()
    assert not api.verify(out / "default", runtime="local")["findings"]


def grid2op(out):
    """Its ticks against pandapower, without the reactive limits that Grid2Op does not have."""
    folder = SAMPLES / "history/grid2op"
    scenario = {
        "grid": {"source": str(folder / "grid.json")},
        "generators": {"q_min_mvar": -9999, "q_max_mvar": 9999},
        "history": {"chronics": str(folder / "001")},
    }
    ticks = api.replay(scenario, method="recorded", days=2, runtime="local", out=out / "g").ticks
    net = pandapower.from_json(str(folder / "grid.json"))
    p, q, given, kv, out_of_service = (
        pd.read_csv(folder / f"001/{name}.csv.bz2", sep=";")[net[table].name].to_numpy()
        for name, table in (
            *(("load_p", "load"), ("load_q", "load")),
            *(("prod_p", "gen"), ("prod_v", "gen"), ("maintenance", "line")),
        )
    )
    assert len(ticks) == len(p) and out_of_service[::41].any()
    for k in range(0, len(p), 41):
        net.load["p_mw"], net.load["q_mvar"], net.gen["p_mw"] = p[k], q[k], given[k]
        net.gen["vm_pu"] = kv[k] / net.bus.vn_kv[net.gen.bus].to_numpy()
        net.line["in_service"] = out_of_service[k] == 0
        pandapower.runpp(net, numba=False, lightsim2grid=False)
        loss_mw = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
        assert np.isclose(ticks["loss_mw"].iloc[k], loss_mw, 1e-6), k


with tempfile.TemporaryDirectory() as scratch:
    for check in (grid2op, rts):
        check(Path(scratch))
        print(f"{check.__name__}: passed")
