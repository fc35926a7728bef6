import json

import pytest

from tests.commands import rvsim
from tests.profiles.files import loads, table


@pytest.fixture
def file(tmp_path):
    text = table("time,north,south\x1b[2J", lambda a, b, v: f"{a:%F %R},{v},{2 * v}", minutes=15)
    (tmp_path / "load.csv").write_text(text)
    return tmp_path / "load.csv"


def test_json_has_the_peak_and_the_factors(file):
    figures = json.loads(rvsim("profile", file, "--column", "north", "--json").stdout)
    assert figures["peak"] == pytest.approx(max(loads(48)))
    assert figures["factors"] == pytest.approx([mw / max(loads(48)) for mw in loads(48)])
    assert (figures["column"], figures["step_minutes"]) == ("north", [15])


def test_the_summary_says_what_was_read_and_obeys_no_header(file):
    shown = rvsim("profile", file, "--column", "north", "--column", "south [2J").stdout
    assert "north + south\\x1b[2J" in shown and f"{3 * max(loads(48)):g}" in shown


def test_an_ambiguity_or_a_wrong_option_is_bad_input(file):
    assert "--column" in rvsim("profile", file, status=2).stderr
    assert "--timezone" in rvsim("profile", file, "--timezone", "../x", status=2).stderr
