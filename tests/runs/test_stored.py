"""What a release stored must open whole, and go on.

Each folder in `stored/format-N*` was left by a release of that format. Never make one anew.
Those of `format-1`, which 30125f5 wrote, are:

- A method's name: stopped after three of its six hours.
- `interrupted`: killed in an open hour, with its write-ahead log. The release made `resumed` of it.
- `served`: stopped in its fourth hour, with a lease, a refusal, faults and injections.
- `comparison`: two methods at two budgets.
"""

import json
import shutil
import sqlite3
import zlib
from contextlib import closing
from pathlib import Path

import msgspec
import pytest

from rvsim import api, codec
from rvsim.loop import records
from rvsim.methods.registry import OPTIMISERS
from rvsim.report import write_report
from rvsim.scenario.options import RunSpec
from rvsim.scenario.study import Study
from rvsim.store.migrations import FORMAT_VERSION
from rvsim.store.store import Store
from rvsim_services.server.run import ServedState
from tests.commands import rvsim
from tests.service.serving import Server, to
from tests.studies import rows

STORED = Path(__file__).parent / "stored"
STORES = sorted(str(path.parent.relative_to(STORED)) for path in STORED.rglob("run.sqlite"))
STORED_TYPES = {
    "study": Study,
    "spec": RunSpec,
    "state": records.State,
    "planned": records.Planned,
    "hours": records.HourRecord,
    "journal": records.Entry,
    "served": ServedState,
}
FILES = ("hours.csv", "schedule.csv")


def copied(tmp_path, name, new_name="run"):
    return shutil.copytree(STORED / name, tmp_path / new_name)


def bodies(folder):
    """Each stored record's kind and its MessagePack, read without the store's own code."""
    with closing(sqlite3.connect(folder / "run.sqlite")) as database:
        found = database.execute("SELECT name, body FROM latest WHERE name != 'seconds'").fetchall()
        for table in ("hours", "journal"):
            found += database.execute(f"SELECT '{table}', body FROM {table}").fetchall()
    return [(name, zlib.decompress(body)) for name, body in found]


def lost(then, now, path=""):
    """The places in `then` whose values are missing from `now`, or changed."""
    if isinstance(then, dict) and isinstance(now, dict):
        inner = (lost(then[k], now.get(k, ...), f"{path}.{k}") for k in then)
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        inner = (lost(*pair, path) for pair in zip(then, now, strict=True))
    elif path.startswith(".generation_forecast_error."):  # not stored: BLAS sums it again
        return set() if now == pytest.approx(then, rel=1e-14, abs=0) else {path}
    else:
        return set() if then == now or (then != then and now != now) else {path}
    return set().union(*inner)


def assert_same_rows(old, now):
    assert [{key: row[key] for key in old[0]} for row in now[: len(old)]] == old


def test_every_earlier_format_has_stored_runs():
    assert {int(name.split("/")[0].split("-")[1]) for name in STORES} >= {*range(1, FORMAT_VERSION)}


def test_a_renamed_or_changed_field_counts_as_lost():
    then = {"story": {"a": 1}, "hours": [{"loss_mw": 2.0}], "kept": float("nan")}
    now = {"diagnostics": {"a": 1}, "hours": [{"loss_mw": 3.0}], "kept": float("nan"), "new": 0}
    assert lost(then, now) == {".story", ".hours.loss_mw"}


def as_today(kind, record):
    """A format 1 record under today's names, less what a migration may drop or must fill in."""
    if kind == "state":
        record["ledger"] = record.pop("book")
        record = {key: value for key, value in record.items() if value or key != "tally"}
    if kind == "planned":
        del record["plan"]["memory"]
    if kind == "hours" and "minutes_in_violation" in record:
        record["violation_minutes"] = record.pop("minutes_in_violation")
    if part := record if kind == "hours" else record.get("frame"):
        part["moment"] = part.pop("conditions")
        part["setting"] = part["moment"].pop("setting")
    return record


@pytest.mark.parametrize("name", STORES)
def test_every_stored_value_outlives_the_migration(tmp_path, name):
    then = bodies(folder := copied(tmp_path, name))
    Store.read(folder).close()
    assert bodies(folder) == then  # a reader changes nothing
    Store.reopen(folder).close()
    for (kind, old), (_, new) in zip(then, bodies(folder), strict=True):
        read = msgspec.msgpack.decode(codec.encode(codec.decode(new, STORED_TYPES[kind])))
        assert lost(as_today(kind, msgspec.msgpack.decode(old)), read) == set(), kind


def test_a_migration_that_fails_leaves_the_store_as_it_was(tmp_path, monkeypatch):
    then = bodies(folder := copied(tmp_path, "format-1/served"))
    monkeypatch.setattr("rvsim.store.migrations.state_rates", lambda *_: 1 / 0)  # after the hours
    with pytest.raises(ZeroDivisionError):
        Store.reopen(folder)
    assert bodies(folder) == then
    monkeypatch.undo()
    assert api.Run(folder).summary["steps"] == 3


@pytest.mark.parametrize("method", OPTIMISERS)
def test_a_stopped_run_goes_on(tmp_path, method):
    folder = copied(tmp_path, f"format-1/{method}")
    then = {name: rows(folder / name) for name in FILES}
    assert api.Run(folder).summary["steps"] == 3
    assert write_report(folder).exists()

    run = api.resume(folder, runtime="local")
    assert (run.summary["steps"], run.summary["optimiser_failures"]) == (6, 0)
    assert run.verify() == []
    for name, old in then.items():
        assert_same_rows(old, rows(folder / name))
    stories = [
        {"step": hour["step"], **hour["story"]}
        for kind, body in bodies(copied(tmp_path, f"format-1/{method}", "again"))
        if kind == "hours" and (hour := msgspec.msgpack.decode(body))["story"]
    ]
    written = json.loads((folder / "story.json").read_text())
    assert stories and [set(story) for story in written] == [set(story) for story in stories]


def test_a_killed_run_ends_as_the_release_ended_it(tmp_path):
    folder = copied(tmp_path, "format-1/interrupted")
    assert api.Run(folder).summary["steps"] == 3
    run, ended = api.resume(folder, runtime="local"), rows(folder / "resumed/hours.csv")
    assert_same_rows(ended[:3], rows(folder / "hours.csv"))
    assert run.summary["loss_mwh"] == pytest.approx(sum(float(h["loss_mw"]) for h in ended), 2e-4)
    assert run.hours["status"].tolist() == [hour["status"] for hour in ended]
    assert run.verify() == []


def test_a_served_run_reruns_to_its_stored_hours(tmp_path):
    folder = copied(tmp_path, "format-1/served")
    printed = rvsim("rerun", folder, "--out", tmp_path / "again").stdout
    assert "all 3 hours are as recorded" in printed
    losses_mw = [float(hour["loss_mw"]) for hour in rows(folder / "hours.csv")]
    again_mw = [float(hour["loss_mw"]) for hour in rows(tmp_path / "again/hours.csv")]
    assert again_mw == pytest.approx(losses_mw, rel=1e-7)
    run, then = api.Run(folder), json.loads((folder / "summary.json").read_text())
    assert lost(then, json.loads(json.dumps(run.summary))) == set()
    assert run.verify() == []


def test_a_served_run_is_served_on_with_its_journal(tmp_path):
    folder = copied(tmp_path, "format-1/served", "out")
    then = {name: rows(folder / name) for name in FILES}
    with Server(tmp_path) as server:
        a = server.client()
        assert a.wait().step == 3
        assert a.operate(to("shunt:14", 15), minute=25, command_id="first").accepted  # a retry
        assert not a.operate(to("shunt:14", 20), minute=26, command_id="too soon").accepted
        assert [m.value for m in a.read("shunt:14").measurements] == [10]
        while not a.step().finished:
            pass
    for name, old in then.items():
        assert_same_rows(old, rows(folder / name))
    assert api.Run(folder).summary["steps"] == 5 and api.Run(folder).verify() == []


def test_a_comparison_opens_and_a_stopped_one_goes_on(tmp_path):
    folder = copied(tmp_path, "format-1/comparison")
    then = json.loads((folder / "compare.json").read_text())
    page = write_report(folder).read_text("utf-8")
    assert all(row["run"] in page for row in then["runs"])

    for name in ("compare.json", "compare.csv", "report.html"):
        (folder / name).unlink()
    shutil.rmtree(folder / "fixed-2")
    methods, options = ["three-stage", "fixed"], {"runtime": "local", "out": folder}
    table = api.compare(folder / "scenario.toml", methods, budgets=[1, 2], **options)
    assert table.attrs["relaxed_mwh"] == pytest.approx(then["relaxed_mwh"], rel=1e-5)
    for row in then["runs"]:
        for key in ("loss_mwh", "actions", "violation_hours", "load_margin"):
            assert table.loc[row["run"], key] == pytest.approx(row[key], rel=1e-5)
