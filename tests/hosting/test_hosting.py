"""Hosting capacity, against the closed form of one line."""

import json
import math
import random

import pandapower as pp
import pytest

from rvsim import api
from rvsim.studies.hosting import _scales
from tests.commands import rvsim

R_OHM, X_OHM, KV, VM_PU = 4.0, 3.0, 20.0, 1.05


def one_line(max_i_ka=10.0):
    net = pp.create_empty_network()
    source, end = (pp.create_bus(net, KV, min_vm_pu=0.9, max_vm_pu=VM_PU) for _ in range(2))
    pp.create_ext_grid(net, source)
    pp.create_line_from_parameters(net, source, end, 1, R_OHM, X_OHM, 0, max_i_ka)
    pp.create_sgen(net, end, 0.5, type="PV")
    pp.create_storage(net, end, 0.0, 1.0)
    return net


def most_mw(tan_phi=0.0):
    """The least root of |V² - Z conj(S)| = V E, with S = P (1 - j tan φ) leaving the far end."""
    v2, z = (VM_PU * KV) ** 2, complex(R_OHM, X_OHM) * complex(1, tan_phi)
    a, b, c = abs(z) ** 2, -2 * v2 * z.real, v2**2 - v2 * KV**2
    return (-b - math.sqrt(b**2 - 4 * a * c)) / (2 * a)


def hosted(tmp_path, net, methods=("fixed",), **tables):
    scenario = {"grid": {"source": net}, "load": {"factors": [0.5, 1.0]}} | tables
    return api.hosting(scenario, methods, runtime="local", out=tmp_path)


@pytest.mark.parametrize("power_factor", [1.0, -0.95])
def test_a_voltage_limit_binds_where_the_closed_form_says(tmp_path, power_factor):
    inverter = {"generators": "pv", "rating_mva": 0.6, "power_factor": power_factor}
    row = hosted(tmp_path, one_line(), inverters=[inverter]).iloc[0]
    true_mw = most_mw(math.tan(math.acos(abs(power_factor))))
    assert 0.99 * true_mw <= row["mw"] <= true_mw and row["mw"] == 0.5 * row["scale"]
    assert row["limit"].startswith("bus 1") and row["limit"].endswith("high")


def test_a_rating_binds_and_the_page_has_each_methods_curve(tmp_path):
    table = hosted(tmp_path, one_line(max_i_ka=0.05), ["fixed", "local"])
    current = math.sqrt(3) * 0.05  # in phase with the far end's voltage, at unity power factor
    true_mw = current * (R_OHM * current + math.sqrt(KV**2 - (X_OHM * current) ** 2))
    assert table["mw"].between(0.99 * true_mw, true_mw).all()
    assert set(table["limit_kind"]) == {"loading"}
    (tmp_path / "report.html").unlink()
    page = api.report(tmp_path).read_text("utf-8")
    assert page.count('"name":"local"') == page.count('"name":"fixed"') == 3


@pytest.mark.parametrize("seed", range(30))
def test_the_search_ends_within_one_per_cent_below_a_threshold(seed):
    threshold, search = 10 ** random.Random(seed).uniform(0, 2.9), _scales()
    with pytest.raises(StopIteration) as ended:
        scale = next(search)
        while True:
            scale = search.send(scale <= threshold)
    assert 0.99 * threshold <= ended.value.value <= threshold


def test_the_command_gives_json_and_refuses_what_it_cannot_scale(tmp_path):
    pp.to_json(one_line(), tmp_path / "line.json")
    (tmp_path / "s.toml").write_text('[grid]\nsource = "line.json"\n[load]\nfactors = [1.0]')
    words = ("hosting", "s.toml", "--methods", "fixed", "--runtime", "local", "--json")
    (row,) = json.loads(rvsim(*words, cwd=tmp_path).stdout)["methods"]
    assert row["method"] == "fixed" and row["mw"] == pytest.approx(most_mw(), rel=0.01)
    with pytest.raises(api.InputError, match="no static generator"):
        api.hosting("ieee14", runtime="local", out=tmp_path / "none")
    with pytest.raises(api.InputError, match="holds a voltage"):
        api.hosting(tmp_path / "s.toml", generators="0", runtime="local", out=tmp_path / "slack")
