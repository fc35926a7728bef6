"""Start dates at the ends of the calendar."""

from datetime import date

import pytest

from rvsim.errors import InputError
from rvsim.inputs.scenario import study_from
from rvsim.runs.spec import make_spec
from rvsim.scenario.options import RunOptions


@pytest.fixture(scope="module")
def study():
    return study_from({"grid": {"source": "matpower:case9"}, "load": {"factors": [1.0] * 24}})


@pytest.mark.parametrize("kind", ["replay", "plan", "serve"])
@pytest.mark.parametrize(
    ("start", "days"),
    [("9999-12-31", 3), ("9999-12-31", 1), ("9950-01-01", 36_600), ("0001-01-01", 1)],
)
def test_a_start_at_an_end_of_the_calendar_is_refused(study, kind, start, days):
    with pytest.raises(InputError, match=f"start.*{start}"):
        make_spec(study, kind, RunOptions(start=start, days=days))


def test_the_last_start_is_taken(study):
    spec = make_spec(study, "replay", RunOptions(start="2199-12-31", days=3))
    assert (spec.first_hour, spec.steps) == (24 * (date(2199, 12, 31) - date(2024, 1, 1)).days, 72)
