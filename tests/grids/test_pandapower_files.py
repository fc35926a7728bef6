import json
import sys
import zipfile

import pandapower as pp
import pytest

from rvsim.inputs.grids import read_grid
from tests.grids.cases import assert_agrees, near, net_t, noted, refusal, saved, solve, vm_at


@pytest.fixture(scope="module")
def net():
    net = net_t(tap_pos=-2)
    net.bus["name"] = ["NA", "Süd"]
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    return net


@pytest.fixture(scope="module")
def text(net):
    return pp.to_json(net)


@pytest.mark.parametrize("name", ["a.json", "b.json", "c.xlsx"])
def test_saved_nets(tmp_path, net, text, name):
    saved(tmp_path, text, "a.json")
    saved(tmp_path, text.replace("\n", "\r\n"), "b.json", "utf-16")
    if name.endswith("xlsx"):
        pp.to_excel(net, str(tmp_path / name))
    grid = read_grid(name, tmp_path)
    assert_agrees(grid, net)
    assert grid.buses.name == ("NA", "Süd") and grid.base_mva == 100
    assert grid.tap_changers[0].steps.initial == -2 and noted(grid, "controller 0: it acts only")


def frame(*rows):
    table = {"columns": list(rows[0]), "index": list(range(len(rows)))}
    table["data"] = [list(row.values()) for row in rows]
    return {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": json.dumps(table)}


def by_column(*rows):
    return {column: {str(k): row[column] for k, row in enumerate(rows)} for column in rows[0]}


def old_net(table, version, trafo, load, sgen):
    on = {"in_service": True}
    rated = {"hv_bus": 0, "lv_bus": 1, "vn_hv_kv": 110, "vn_lv_kv": 20, "pfe_kw": 0, "parallel": 1}
    return {
        "version": version,
        "bus": table({"vn_kv": 110} | on, {"vn_kv": 20} | on),
        "ext_grid": table({"bus": 0, "vm_pu": 1} | on),
        "trafo": table(rated | trafo | on),
        "load": table({"bus": 1} | load | on),
        "sgen": table({"bus": 1, "type": "PV"} | sgen | on),
    }


def test_version_2(tmp_path):
    tap = {"side": "hv", "neutral": 0, "min": -9, "max": 9, "pos": -2, "step_percent": 1.5}
    tap |= {"step_degree": None, "phase_shifter": False}
    trafo = {"sn_mva": 40, "vk_percent": 12, "vkr_percent": 0.4}
    trafo |= {f"tap_{key}": value for key, value in tap.items()}
    load = {"p_mw": 25, "q_mvar": 8, "const_z_percent": 0, "const_i_percent": 0}
    tables = old_net(frame, "2.0.1", trafo, load, {"p_mw": 5, "q_mvar": 0})
    wrapped = {"_class": "pandapowerNet", "_object": json.dumps(tables)}
    grid = read_grid(saved(tmp_path, json.dumps(wrapped), "old.json"))
    assert vm_at(grid, 1) == near(1.003340) and not noted(grid, "changer_type")


@pytest.mark.parametrize("table", [frame, by_column])
def test_version_1_has_kilowatts_and_negative_generation(tmp_path, table):
    tap = {
        "side": "hv",
        "mid": 0,
        "min": -9,
        "max": 9,
        "pos": -2,
        "st_percent": 1.5,
        "st_degree": 0,
    }
    trafo = {"sn_kva": 40_000, "vsc_percent": 12, "vscr_percent": 0.4}
    trafo |= {f"tp_{key}": value for key, value in tap.items()}
    load, sgen = {"p_kw": 25_000, "q_kvar": 8000}, {"p_kw": -5000, "q_kvar": 0}
    tables = old_net(table, 1.4, trafo, load, sgen) | {"sn_kva": 1000}
    assert vm_at(read_grid(saved(tmp_path, json.dumps(tables), "old.json")), 1) == near(1.003340)


@pytest.mark.parametrize("version", ["2.4.0", pp.__version__])
def test_a_file_imports_and_builds_nothing(tmp_path, monkeypatch, text, version):
    (tmp_path / "planted.py").write_text("class Thing: ...")
    monkeypatch.syspath_prepend(tmp_path)
    planted = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    whole = json.loads(text)
    tables = whole["_object"]
    tables |= {"name": planted, "extra": planted, "version": version}
    tables["controller"] = frame({"object": planted, "in_service": True})
    tables["load"] = frame({"name": planted, "bus": 1, "p_mw": 20, "q_mvar": 8, "in_service": True})
    assert solve(read_grid(saved(tmp_path, json.dumps(whole), "a.json"))).vm_pu[1] == near(1.003340)
    elsewhere = saved(tmp_path, tables["load"]["_object"], "table.json")
    for table in (planted, tables["load"] | {"_object": elsewhere}):
        tables["load"] = table
        assert "a.json: load: " in refusal(saved(tmp_path, json.dumps(whole), "a.json"))
    assert "planted" not in sys.modules


def test_files_that_hold_no_net(tmp_path, text):
    assert "line 1, column 1: this is not JSON" in refusal(saved(tmp_path, "", "a.json"))
    assert "not JSON" in refusal(saved(tmp_path, text[:5000], "a.json"))
    assert "no pandapower network" in refusal(saved(tmp_path, "[1]", "a.json"))
    assert "to_json" in refusal(saved(tmp_path, "[" * 100_000, "a.json"))
    assert "not a whole workbook" in refusal(saved(tmp_path, text, "a.xlsx"))
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("sheet.xml", bytes(20_000_000))
    assert "unpacks to 20 MB" in refusal(tmp_path / "a.xlsx")
