"""Q(U) on a SimBench grid, against pandapower's DER controller on pandapower's own net."""

import numpy as np
import pandapower as pp
import simbench
from numpy.testing import assert_allclose
from pandapower.control.controller.DERController import DERController, QModelQVCurve

from rvsim.flow.power_flow import PowerFlow
from rvsim.grid.injections import at_factor
from rvsim.grid.inverters import Inverter
from rvsim.grid.network import Network
from rvsim.grid.system import System
from rvsim.inputs.grids import from_pandapower

CURVE = ((0.94, 0.44), (0.98, 0.0), (1.02, 0.0), (1.05, -0.44))
OVERSIZE = 1.02  # so that some inverters reach their capability


def test_q_of_v_agrees_with_the_der_controller():
    net = simbench.get_simbench_net("1-MV-rural--2-sw")
    net.trafo["tap_pos"] = net.trafo["tap_neutral"]
    net.load["scaling"] = 0.2  # a sunny, windy Sunday
    net.sgen["sn_mva"] = rating_mva = OVERSIZE * net.sgen.p_mw.to_numpy()
    grid = from_pandapower(net)
    units = [grid.generators.name.index(name) for name in net.sgen.name]
    inverters = tuple(
        Inverter(unit, rating, "q_of_v", curve=CURVE)
        for unit, rating in zip(units, rating_mva, strict=True)
    )
    system = System(grid, inverters=inverters)
    flow = PowerFlow(Network(system)).solve(at_factor(grid), system.initial)

    vm_points, q_points = zip(*CURVE, strict=True)
    model = QModelQVCurve({"vm_points_pu": vm_points, "q_points_pu": q_points})
    options = {"saturate_sn_mva": rating_mva, "q_prio": False, "max_q_error": 1e-9}
    DERController(net, net.sgen.index, q_model=model, **options)
    pp.runpp(net, run_control=True, max_iter=100, numba=False, tolerance_mva=1e-10)

    vm_pu = flow.vm_pu[[grid.bus_index[bus] for bus in net.bus.index]]
    print(f"largest difference: {np.abs(vm_pu - net.res_bus.vm_pu).max():.1e} pu")
    assert_allclose(vm_pu, net.res_bus.vm_pu, atol=1e-6, rtol=0)
    assert_allclose(flow.gen_q_mvar[units], net.res_sgen.q_mvar, atol=1e-4)
    used = -flow.gen_q_mvar[units] / np.sqrt(rating_mva**2 - net.sgen.p_mw.to_numpy() ** 2)
    assert (used > 0.9999).any() and ((used > 0.1) & (used < 0.9)).any()
