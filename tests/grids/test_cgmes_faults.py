"""CGMES models that are easy to misread. Expected values come from pandapower or the circuit."""

import math

import numpy as np
import pandapower as pp
import pytest

from rvsim.inputs.grids import read_grid
from tests.grids.cases import assert_agrees, near, noted, refusal, solve
from tests.grids.cgmes_files import NAMESPACES, Model, zipped
from tests.grids.test_cgmes import read, twin, with_tap


@pytest.fixture(params=NAMESPACES)
def model(request):
    return Model(request.param)


def add_limit(model, kind, value, type="patl", **owner):
    id = f"limit{len(model.objects)}"
    name = "limitType" if model.version == "2.4.15" else "kind"
    model.add("OperationalLimitType", f"{id}t", **{name: f"http://cim#LimitKind.{type}"})
    model.add("OperationalLimitSet", f"{id}s", **owner)
    model.add(kind, id, OperationalLimitSet=f"#{id}s", OperationalLimitType=f"#{id}t", value=value)


def add_boundary(model):
    model.add(model.node_kind, "x", boundaryPoint="true", BaseVoltage="#kv110")


def test_one_operators_two_lines_keep_their_exchange(tmp_path, model):
    add_boundary(model)
    net = twin()
    pp.create_load(net, pp.create_bus(net, 110), 30, 9)
    for id in ("tie", "second"):
        model.at("ACLineSegment", id, "b", "x", r=1, x=8)
        pp.create_line_from_parameters(net, 1, 3, 1, 1, 8, 0, 1)
    model.at("EquivalentInjection", "export", "x", p=30, q=9)
    assert_agrees(read(tmp_path, model), net)


def test_two_models_that_meet_lose_their_equivalents(tmp_path, model):
    add_boundary(model)
    model.at("ACLineSegment", "tie", "b", "x", r=1, x=8)
    model.at("EquivalentInjection", "export", "x", p=30, q=9)
    other = Model(model.version)
    other.objects.clear()
    other.at("ACLineSegment", "back", "x", "a", r=1, x=8)
    documents = model.documents() | {f"n{k}": v for k, v in other.documents().items()}
    grid = read_grid(zipped(tmp_path / "m.zip", documents))
    assert grid.loads.name == ("load",)


def test_a_dc_links_voltage_holder_balances_it(tmp_path, model):
    mode = "http://cim#Kind."
    common = {"p": 0, "q": 0, "qPccControl": f"{mode}reactivePcc", "idleLoss": 0.2}
    model.at("VsConverter", "send", "a", pPccControl=f"{mode}pPcc", targetPpcc=12, **common)
    model.at("VsConverter", "hold", "c", pPccControl=f"{mode}udc", targetUdc=40, **common)
    model.set("hold", targetQpcc=-3)
    model.add("DCLineSegment", "cable", resistance=2)
    for id in ("send", "hold"):
        model.add("DCNode", f"{id}-node")
        for kind, owner in (("ACDCConverterDCTerminal", id), ("DCTerminal", "cable")):
            model.add(kind, f"{id}-{kind}", DCConductingEquipment=f"#{owner}", DCNode=f"#{id}-node")
    current_ka, net = max(np.roots([2, 40, -11.8])), twin()
    pp.create_sgen(net, 2, 40 * current_ka - 0.2, 3)
    pp.create_sgen(net, 0, -12)
    assert_agrees(read(tmp_path, model), net)


def test_a_breaker_that_ssh_opens_splits_its_topological_node(tmp_path):
    model = Model()
    for point in ("bar", "bay"):
        model.add("ConnectivityNode", point, TopologicalNode="#b")
    model.at("ACLineSegment", "second", "a", "b", r=1, x=5)
    model.at("Breaker", "breaker", "b", "b", open="true")
    assert "the TP file joins its ends" in refusal(zipped(tmp_path / "m.zip", model.documents()))
    for terminal in ("line2", "t1", "breaker1", "breaker2", "second2"):
        bay = terminal in ("breaker2", "second2")
        model.set(terminal, ConnectivityNode="#bay" if bay else "#bar")
    assert_agrees(read(tmp_path, model), twin())


def test_reactive_limits_of_zero_are_not_given(tmp_path, model):
    model.at("SynchronousMachine", "unit", "c", p=-5, q=0, minQ=0, maxQ=0)
    model.control("unit", "unit1", 21)
    grid = read(tmp_path, model)
    assert solve(grid, q_limits=True).vm_pu[2] == near(1.05) and noted(grid, "not given")


def test_a_capability_curve_replaces_the_fixed_limits(tmp_path, model):
    curve = {"InitialReactiveCapabilityCurve": "#curve"}
    model.at("SynchronousMachine", "unit", "c", p=-5, q=0, minQ=-1, maxQ=1, **curve)
    model.add("ReactiveCapabilityCurve", "curve")
    for mw, mvar in ((10, 2), (0, 6)):
        model.add("CurveData", f"at{mw}", Curve="#curve", xvalue=mw, y1value=-3, y2value=mvar)
    grid = read(tmp_path, model)
    assert grid.q_curves == {1: ((0, -3, 6), (10, -3, 2))} and grid.generators.q_max_mvar[1] == 6


def test_a_bus_has_the_tightest_voltage_limits(tmp_path, model):
    model.at("BusbarSection", "bar", "b")
    add_limit(model, "VoltageLimit", 107.8, "lowVoltage", Terminal="#bar1")
    add_limit(model, "VoltageLimit", 115.5, "highVoltage", Equipment="#bar")
    limits = {"lowVoltageLimit": 19.4, "highVoltageLimit": 20.8}
    model.add("VoltageLevel", "leveltight", BaseVoltage="#kv20", **limits)
    model.node("d", "tight")
    model.at("Breaker", "breaker", "c", "d", open="false")
    buses = read(tmp_path, model).buses
    assert buses.vm_min_pu == near([0.92, 0.98, 0.97])
    assert buses.vm_max_pu == near([1.08, 1.05, 1.04])


def test_ratings_of_equipment_ends_and_switches(tmp_path, model):
    add_limit(model, "CurrentLimit", 300, Equipment="#line")
    add_limit(model, "CurrentLimit", 100, "tatl", Terminal="#line1")
    add_limit(model, "ActivePowerLimit", 31, Terminal="#t1")
    add_limit(model, "ApparentPowerLimit", 29, Terminal="#t2")
    model.node("d", 20)
    model.at("Breaker", "breaker", "c", "d", open="false")
    add_limit(model, "ApparentPowerLimit", 12, "tatl", Equipment="#breaker")
    branches, line_mva = read(tmp_path, model).branches, 3**0.5 * 33
    assert branches.ratings_mva.T.ravel() == near([line_mva, line_mva, 31, 29, 12, 12])
    assert branches.rated_by_current.tolist() == [True, False, False]


def test_a_phase_shifter_on_the_end_without_reactance(tmp_path, model):
    with_tap(model, 2, "PhaseTapChangerLinear", stepPhaseShiftIncrement=2, xMin=36.3, xMax=60)
    share = (math.sin(math.radians(2)) / math.sin(math.radians(9))) ** 2
    assert read(tmp_path, model).branches.z_pu[1].imag == near((36.3 + 23.7 * share) / 121)


def test_a_slack_that_regulates_another_bus(tmp_path, model):
    model.control("grid", "t1", 113.3)
    assert solve(read(tmp_path, model)).vm_pu[1] == near(1.03)


def test_external_networks_of_one_priority_are_all_slacks(tmp_path, model):
    model.at("ExternalNetworkInjection", "second", "c", p=0, q=0, referencePriority=1)
    model.control("second", "second1", 20.6)
    net = twin()
    pp.create_ext_grid(net, 2, 1.03)
    assert_agrees(read(tmp_path, model), net)


def test_an_sv_injection_is_power_into_its_bus(tmp_path):
    model, net = Model(), twin()
    model.add("SvInjection", "rest", TopologicalNode="#b", pInjection=-7, qInjection=-4)
    pp.create_load(net, 1, 7, 4)
    assert_agrees(read(tmp_path, model), net)


def test_an_equivalent_branch_between_levels(tmp_path, model):
    for id in ("t", "t1", "t2", "end1", "end2"):
        del model.objects[id]
    model.at("EquivalentBranch", "equivalent", "c", "b", r=1.21, x=36.3, BaseVoltage="#kv110")
    net = twin()
    net.trafo["vn_lv_kv"] = 20.0
    assert_agrees(read(tmp_path, model), net)


def test_a_converter_holds_its_coupling_point(tmp_path, model):
    control = {"qPccControl": "http://cim#Kind.voltagePcc", "PccTerminal": "#t1"}
    model.at("VsConverter", "vsc", "c", p=0, q=0, targetUpcc=111.1, **control)
    assert solve(read(tmp_path, model)).vm_pu[1] == near(1.01)


def test_an_svc_without_ratings_is_unlimited(tmp_path, model):
    model.at("StaticVarCompensator", "svc", "c", q=0, inductiveRating=0, capacitiveRating=0)
    model.control("svc", "svc1", 21.4)
    assert solve(read(tmp_path, model), q_limits=True).vm_pu[2] == near(1.07)


@pytest.mark.parametrize("by_breaker", [False, True])
def test_a_disconnected_bank_is_a_device_that_is_off(tmp_path, model, by_breaker):
    model.node("d", 20)
    values = {"maximumSections": 1, "bPerSection": 0.01, "sections": 1}
    model.at("LinearShuntCompensator", "bank", "d" if by_breaker else "c", **values)
    model.at("Breaker", "breaker", "d", "c", open="true")
    model.set("bank1", connected=str(by_breaker).lower())
    grid, net = read(tmp_path, model), twin()
    assert_agrees(grid, net)
    pp.create_shunt(net, 2, -4)
    assert_agrees(grid, net, [1])


@pytest.mark.parametrize(
    "id, name, value, message",
    [
        ("load1", "ConductingEquipment", "#no", "Terminal 'load1': its ConductingEquipment 'no'"),
        ("load1", "node", "#no", "ConformLoad 'load': its node 'no' is in none of the files"),
        ("line2", "node", "#no", "ACLineSegment 'line': its node 'no'"),
        ("tap", "TransformerEnd", "#no", "RatioTapChanger 'tap': its TransformerEnd 'no'"),
        ("grid", "RegulatingControl", "#no", "its RegulatingControl 'no'"),
        ("grid-control", "Terminal", "#no", "its Terminal 'no'"),
        ("load", "LoadResponse", "#no", "its LoadResponse 'no'"),
        ("end1", "x", "NaN", "PowerTransformerEnd 'end1': x must be a number"),
        ("end1", "x", None, "x is missing"),
        ("line", "bch", "INF", "bch must be a number"),
        ("level20", "highVoltageLimit", "NaN", "highVoltageLimit must be a number"),
        ("tap", "step", None, "RatioTapChanger 'tap': step is missing"),
        ("bank", "sections", None, "sections is missing"),
        ("grid-control", "targetValue", None, "targetValue is missing"),
        ("load1", "connected", "yes", "Terminal 'load1': connected must be true or false"),
    ],
)
def test_broken_references_and_values(tmp_path, model, id, name, value, message):
    with_tap(model, stepVoltageIncrement=1, normalStep=10)
    model.at("LinearShuntCompensator", "bank", "c", maximumSections=1, bPerSection=1e-3, sections=0)
    model.set(id, **{model.node_kind if name == "node" else name: value})
    if value is None:
        del model.objects[id][1][name]
    text = refusal(zipped(tmp_path / "m.zip", model.documents()))
    assert "m.zip: " in text and message in text
