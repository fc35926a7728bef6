"""The commands and the Python API are one."""

import inspect
import json
import re

import pytest
import typer
from typer.testing import CliRunner

from rvsim import api
from rvsim.inputs.profiles import LoadTable
from rvsim_services.cli import _app
from tests.studies import SMALL_TOML, rows

SERVERS = {"serve", "gateway"}  # their Python side is the client, `rvsim_api`
COMMANDS = typer.main.get_command(_app()).commands
CASE = "matpower:case14"


def command(*words):
    return CliRunner().invoke(_app(), list(map(str, words)), catch_exceptions=False).stdout


@pytest.mark.parametrize("name", sorted(COMMANDS.keys() - SERVERS))
def test_every_option_is_a_keyword_with_the_same_default(name):
    assert name in api.__all__
    keywords = inspect.signature(getattr(api, name)).parameters
    for option in (option for option in COMMANDS[name].params if option.name != "json"):
        if option.name not in keywords:
            assert "options" in keywords and option.name in LoadTable.model_fields, option.name
        elif not option.required:
            default = keywords[option.name].default
            default = ",".join(default) if isinstance(default, tuple) else default
            assert (option.default or None) == (default or None), option.name


def test_options_act_alike_as_flags_and_as_keywords(tmp_path):
    table = api.margin(CASE, growth="reserve", buses=[9, 14], curves=tmp_path / "pv.csv")
    printed = json.loads(command("margin", CASE, "--growth=reserve", "--buses=9,14", "--json"))
    assert table.attrs["load_margin"] == printed["load_margin"]
    assert printed["load_margin"] > 1.5 * api.margin(CASE).attrs["load_margin"]
    assert "vm_14" in rows(tmp_path / "pv.csv")[0]

    table = api.contingencies(CASE, by="severity", probabilities={"7-8": 0.5})
    words = ("--by=severity", "--probabilities=7-8=0.5", "--json")
    printed = json.loads(command("contingencies", CASE, *words))["outages"]
    assert table.branch.tolist() == [row["branch"] for row in printed]
    assert table.status[0] == "unsolved"
    assert table.set_index("branch").probability["7-8"] == pytest.approx(0.5)

    sites = api.site("ieee14-siting", plan={3: 6}, out=tmp_path / "site", runtime="local")
    assert sites.to_dict("records") == [{"bus": 3, "mvar": 6}]


def test_a_run_is_rerun_exported_reported_and_verified_from_python(tmp_path):
    (tmp_path / "s.toml").write_text(SMALL_TOML)
    run = api.replay(tmp_path / "s.toml", "local", out=tmp_path / "run", runtime="local")
    assert api.rerun(run.folder, out=tmp_path / "again").schedule.equals(run.schedule)
    api.export(run.folder, tmp_path / "hour.m", step=2)
    assert api.flow(tmp_path / "hour.m").attrs["loss_mw"] == pytest.approx(run.hours.loss_mw[2])
    assert api.report(run.folder) == run.folder / "report.html"
    assert api.verify(run.folder)["agrees"]


@pytest.mark.parametrize(
    ("name", "first", "keyword", "value"),
    [
        ("replay", "ieee9", "method", "three-stag"),
        ("plan", "ieee9", "start", "soon"),
        ("compare", "ieee9", "budgets", "few"),
        ("margin", CASE, "buses", "99"),
        ("contingencies", CASE, "probabilities", "1-99=1"),
        ("site", "ieee14-siting", "investment", -1),
        ("profile", "load.csv", "max_gap_hours", -1),
    ],
)
def test_errors_name_keywords_in_python_and_flags_in_commands(name, first, keyword, value):
    with pytest.raises(api.InputError) as in_python:
        getattr(api, name)(first, **{keyword: value})
    flag = "--" + keyword.replace("_", "-")
    with pytest.raises(api.InputError) as in_command:
        command(name, first, f"{flag}={value}")
    assert [fault.place for fault in in_python.value.faults] == [keyword]
    assert [fault.place for fault in in_command.value.faults] == [flag]
    assert not re.search(r"--\w", str(in_python.value))


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("flow", {"engine": "dc"}),
        ("margin", {"growth": "even"}),
        ("contingencies", {"by": "size"}),
        ("contingencies", {"samples": 0}),
    ],
)
def test_what_the_command_lines_parser_refuses_is_refused_in_python_too(name, wrong):
    with pytest.raises(api.InputError) as refused:
        getattr(api, name)(CASE, **wrong)
    assert [fault.place for fault in refused.value.faults] == list(wrong)
