"""Remote regulation in each method, against a search over the plant's own power flow."""

from dataclasses import replace

import numpy as np
import pytest

from rvsim.flow.result import violations
from rvsim.grid.model import Regulation
from rvsim.methods.registry import OPTIMISERS
from rvsim.scheduling.pool import SolverCache
from tests.flow.test_regulation import feeder
from tests.methods.test_every_method import plan
from tests.studies import day_request, small_study


@pytest.mark.parametrize("method", OPTIMISERS)
@pytest.mark.parametrize("most_mvar", [60, 20])
def test_two_plants_that_share_a_remote_bus(tmp_path, method, most_mvar):
    """With 20 Mvar at most, the plant with the larger share ends at its limit."""
    units = [(3, 0, -50, most_mvar, 0.96), (4, 0, -5, 40, 0.96)]
    system = feeder(tmp_path, units, {1: Regulation(1, 75), 2: Regulation(1, 25)})
    study = small_study(taps=[], shunts=[])
    request = day_request(replace(study, system=system), [1.0])
    request = replace(request, held=np.array([True, False]))
    engine, injections = SolverCache(system).flow(), request.hours[0].injections
    flows = [engine.solve(injections, np.array([1.0, pu])) for pu in np.linspace(0.95, 1.05, 101)]
    least_mw = min(flow.loss_mw for flow in flows if not violations(engine.network, flow))

    flow = engine.solve(
        injections, plan(method, replace(study, system=system), request).settings[0]
    )
    assert not violations(engine.network, flow)
    if method == "benders-reserve":
        assert flow.vm_pu[1] > 0.96
    else:
        assert flow.loss_mw == pytest.approx(least_mw, rel=1e-3)
