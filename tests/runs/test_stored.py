"""A run of every format version must open whole, and go on.

Each folder in `stored/` was left by the release that wrote that format, stopped after three of its
six hours, with the hours.csv and schedule.csv that it wrote. Never make one anew.
"""

import shutil
from pathlib import Path

import pytest

from rvsim import api
from rvsim.methods.registry import OPTIMISERS
from rvsim.runs.report import write_report
from rvsim.runs.store import FORMAT_VERSION
from tests.studies import rows

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize("method", OPTIMISERS)
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_run_opens_whole_and_goes_on(tmp_path, version, method):
    folder = shutil.copytree(STORED / f"format-{version}" / method, tmp_path / "run")
    then = {name: rows(folder / name) for name in ("hours.csv", "schedule.csv")}
    assert api.Run(folder).summary["steps"] == 3
    assert write_report(folder).exists()

    run = api.resume(folder, runtime="local")
    assert (run.summary["steps"], run.summary["optimiser_failures"]) == (6, 0)
    assert run.verify() == []
    for name, old in then.items():
        now = rows(folder / name)
        assert [{key: row[key] for key in old[0]} for row in now[: len(old)]] == old
