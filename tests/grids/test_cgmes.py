"""Expected values come from the same grid built in pandapower, or from the CIM's formulas."""

import cmath
import tomllib
import zipfile

import numpy as np
import pandapower as pp
import pytest

from rvsim import api
from rvsim.grid.devices import Regulator
from rvsim.inputs.grids import read_grid
from rvsim.inputs.scenario.starter import starter
from tests.grids.cases import TAP, assert_agrees, fed, near, noted, refusal, solve
from tests.grids.cgmes_files import NAMESPACES, Model, zipped

STEPS = {"lowStep": 1, "highStep": 19, "neutralStep": 10}


def twin(**tap):
    net = fed(110, 110, 20)
    net.ext_grid["vm_pu"] = 1.02
    pp.create_line_from_parameters(net, 0, 1, 1, 2.42, 12.1, 1e5 / (100 * np.pi), 1)
    vk_percent = abs(0.4 + 12j)
    pp.create_transformer_from_parameters(
        net, 1, 2, 40, 110, 21, 0.4, vk_percent, 0, 0, **TAP | tap
    )
    pp.create_load(net, 2, 20, 8)
    return net


def read(folder, model):
    return read_grid(zipped(folder / "m.zip", model.documents()))


def with_tap(model, end=1, kind="RatioTapChanger", **values):
    model.add(kind, "tap", TransformerEnd=f"#end{end}", step=12, **STEPS, **values)
    return model


@pytest.mark.parametrize("version, end", [("2.4.15", 1), ("3.0", 2)])
def test_a_model_and_its_devices(tmp_path, version, end):
    model = with_tap(Model(version), end, stepVoltageIncrement=1.5)
    model.control("tap", "t2", 20.4, "TapChangerControl", targetDeadband=0.4)
    model.at("NonlinearShuntCompensator", "bank", "c", sections=1)
    for number, mvar in ((1, 2), (2, 5)):
        link = {"NonlinearShuntCompensator": "#bank"}
        model.add(
            "NonlinearShuntCompensatorPoint",
            f"s{number}",
            sectionNumber=number,
            b=mvar / 400,
            **link,
        )
    grid, net = read(tmp_path, model), twin(tap_side=["hv", "lv"][end - 1], tap_pos=2)
    pp.create_shunt(net, 2, -2)
    assert_agrees(grid, net)
    net.trafo["tap_pos"], net.shunt["q_mvar"] = -3, -7
    assert_agrees(grid, net, [7, 2])
    assert grid.tap_changers[0].regulator == Regulator(2, near(1.01), near(1.03))
    assert grid.buses.vm_max_pu == near([1.08] * 3) and grid.held_units == (0,)


def test_switches_load_response_ratings_and_a_missing_boundary(tmp_path):
    model, net = Model("3.0"), twin()
    for node, is_open in (("d", "false"), ("e", "true")):
        model.node(node, 20)
        model.at("Breaker", f"to-{node}", "c", node, open=is_open)
    model.at("EnergyConsumer", "off", "e", p=9, q=9, inService="false")
    model.at("Frobnicator", "unknown", "c", inService="false")
    model.at("PowerElectronicsConnection", "pv", "d", p=-3, q=1)
    model.add("PhotoVoltaicUnit", "panels", PowerElectronicsConnection="#pv")
    model.at("ACLineSegment", "tie", "b", "x", r=1, x=-2)
    model.at("EquivalentInjection", "abroad", "x", p=5, q=2, LoadResponse="#zip")
    model.add("LoadResponseCharacteristic", "zip", pConstantImpedance=1, pConstantPower=3)
    model.add("OperationalLimitSet", "set", Terminal="#line1")
    for name, amperes in (("patl", 500), ("tatl", 100)):
        model.add("OperationalLimitType", name, kind=f"{NAMESPACES['3.0']}LimitKind.{name}")
        links = {"OperationalLimitSet": "#set", "OperationalLimitType": f"#{name}"}
        model.add("CurrentLimit", f"{name}-limit", normalValue=amperes, **links)
    grid = read(tmp_path, model)
    pp.create_sgen(net, 2, 3, -1)
    pp.create_line_from_parameters(net, 1, pp.create_bus(net, 110, index=5), 1, 1, -2, 0, 1)
    pp.create_load(net, 5, 5, 2, const_z_p_percent=25)
    assert_agrees(grid, net)
    assert grid.bus_index[3] == grid.bus_index[2] and grid.unit_kinds == {1: "pv"}
    assert grid.branches.rating_mva[0] == near(3**0.5 * 110 * 0.5) and noted(grid, "boundary")


def test_three_windings(tmp_path):
    model, net = Model(), twin()
    model.node("d", 20)
    model.at("PowerTransformer", "t", "b", "c", "d")
    for number, kv, x_pu in ((1, 110, 0.25), (2, 21, 0.05), (3, 20, 0.15)):
        model.end(number, kv, x=x_pu * kv**2 / 100)
    model.at("EnergyConsumer", "third", "d", p=5, q=1)
    net.trafo["in_service"] = False
    pp.create_load(net, pp.create_bus(net, 20), 5, 1)
    pp.create_transformer3w_from_parameters(
        net, 1, 2, 3, 110, 21, 20, 100, 100, 100, 30, 20, 40, 0, 0, 0, 0, 0
    )
    assert_agrees(read(tmp_path, model), net)


@pytest.mark.parametrize(
    "kind, values, factor",
    [
        ("Linear", {"stepPhaseShiftIncrement": 2}, cmath.rect(1, np.deg2rad(4))),
        ("Symmetrical", {"voltageStepIncrement": 2}, (1 + 0.02j) / (1 - 0.02j)),
        ("Asymmetrical", {"voltageStepIncrement": 2, "windingConnectionAngle": 90}, 1 + 0.04j),
    ],
)
def test_phase_shifters(tmp_path, kind, values, factor):
    grid = read(tmp_path, with_tap(Model(), 1, f"PhaseTapChanger{kind}", **values))
    assert cmath.rect(grid.branches.ratio[1], np.deg2rad(grid.branches.shift_deg[1])) == near(
        factor
    )
    assert not grid.tap_changers and noted(grid, "held where it stands")


def test_an_svc_a_remote_machine_and_an_off_load_tap_from_init_to_verify(tmp_path):
    model = with_tap(Model(), stepVoltageIncrement=1.5, ltcFlag="false")
    model.node("d", 20)
    model.at("SeriesCompensator", "reactor", "c", "d", r=0, x=0.4)
    model.at("SynchronousMachine", "machine", "d", p=-5, q=0, minQ=-9, maxQ=9)
    model.control("machine", "load1", 20.4)
    model.at("StaticVarCompensator", "svc", "b", q=0, inductiveRating=-605, capacitiveRating=605)
    model.control("svc", "svc1", 111.1)
    grid = read(tmp_path, model)
    assert solve(grid, q_limits=True).vm_pu[1:3] == near([1.01, 1.02])
    assert grid.generators.q_max_mvar[2] == near(20) and len(grid.locked_taps) == 1
    text = starter(str(tmp_path / "m.zip")).text.replace("# release", "release")
    api.plan(
        tomllib.loads(text) | {"load": {"factors": [0.7, 1.0]}},
        out=tmp_path / "run",
        runtime="local",
    )
    assert api.verify(tmp_path / "run")["agrees"]


def test_any_packing_reads_alike(tmp_path):
    documents = Model().documents()
    for folder in ("zips", "plain"):
        (tmp_path / folder).mkdir()
    for name, text in documents.items():
        zipped(tmp_path / "zips" / f"{name}.ZIP", {f"inner/{name}": text, "__MACOSX/._a.xml": "?"})
        (tmp_path / "plain" / name).write_text(text.replace("\n", "\r\n"), "utf-16")
    zipped(tmp_path / "nested.zip", {p.name: p.read_bytes() for p in (tmp_path / "zips").iterdir()})
    for source in ("zips", "plain", "nested.zip"):
        assert_agrees(read_grid(source, tmp_path), twin())


def changed(name, old, new):
    documents = Model().documents()
    return documents | {name: documents[name.replace("2", "")].replace(old, new)}


ENTITY = '<!DOCTYPE r [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]>\n<rdf:RDF'


@pytest.mark.parametrize(
    "documents, message",
    [
        (changed("m_EQ.xml", "<rdf:RDF", ENTITY), "m_EQ.xml: it has a DOCTYPE"),
        (changed("m_EQ.xml", "</rdf:RDF>", ""), "m_EQ.xml: this is not whole XML"),
        (changed("m_EQ.xml", "2.42", "2,42"), "ACLineSegment 'line': r must be a number"),
        (changed("m_EQ.xml", "ConformLoad", "Frobnicator"), "Frobnicator 'load': this kind"),
        (changed("m_EQ.xml", "cim16", "cim14"), "only CGMES 2.4.15 and 3.0"),
        (changed("m_SSH2.xml", ">20<", ">21<"), "another p for"),
        ({k: v for k, v in Model().documents().items() if "SSH" not in k}, "no SSH file"),
        ({k: v for k, v in Model().documents().items() if "TP" not in k}, "add its EQ and TP"),
        ({"notes.txt": "none"}, "it holds no CGMES"),
        ({"m.xml": " " * 20_000_000}, "it unpacks to 20 MB"),
    ],
    ids=["entity", "cut", "comma", "kind", "old", "two moments", "no SSH", "no TP", "none", "bomb"],
)
def test_bad_models(tmp_path, documents, message):
    assert message in refusal(zipped(tmp_path / "m.zip", documents))


def test_inner_archives_are_checked_too(tmp_path):
    zipped(tmp_path / "inner.zip", Model().documents(), zipfile.ZIP_BZIP2)
    outer = zipped(tmp_path / "m.zip", {"a.zip": (tmp_path / "inner.zip").read_bytes()})
    assert "m.zip: a.zip: it is not packed in the ordinary way" in refusal(outer)
