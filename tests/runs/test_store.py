import resource
import shutil
import signal
import sqlite3
import subprocess
import warnings

import numpy as np
import pytest

from rvsim import api, codec
from rvsim.errors import InputError
from rvsim.inputs.scenario import load_study
from rvsim.loop.runtime import LocalRuntime
from rvsim.runs.run import check_resumable, load_loop, play
from rvsim.runs.spec import make_spec
from rvsim.scenario.options import RunOptions, RunSpec
from rvsim.store import gathering
from rvsim.store.store import STORE, IncompleteStoreWarning, Store
from rvsim.writing import write_csv
from tests.commands import RVSIM, rvsim
from tests.studies import SMALL_TOML, rows, run, small_study


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    run(folder, small_study(), method="local")
    return folder


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


@pytest.mark.parametrize("method", ["three-stage", "local"])
@pytest.mark.parametrize("kind", ["replay", "plan"])
def test_a_run_reopened_in_every_phase_ends_the_same(tmp_path, kind, method):
    study = small_study(budget={"per_day": 2, "cyclic": True})
    run(tmp_path / "whole", study, kind, method)
    Store.create(tmp_path / "cut", study, make_spec(study, kind, RunOptions(method=method))).close()
    for _ in range(2 * 5):
        with Store.reopen(tmp_path / "cut") as store:
            loop = load_loop(store, LocalRuntime())
            loop.play_hour() if loop.state.is_open else loop.open_hour(loop.plan())
    with Store.reopen(tmp_path / "cut") as store:
        play(store, LocalRuntime())
    for name in ("schedule.csv", "hours.csv"):
        assert (tmp_path / "cut" / name).read_text() == (tmp_path / "whole" / name).read_text()


def test_a_run_is_replaced_only_when_asked(copy):
    study = small_study()
    spec = make_spec(study, "replay", RunOptions())
    (copy / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="overwrite=True"):
        Store.create(copy, study, spec)
    with Store.create(copy, study, spec, overwrite=True) as store:
        assert list(store.hours()) == []
    assert not (copy / "summary.json").exists()
    assert (copy / "notes.txt").read_text() == "mine"


def test_a_second_writer_is_refused_but_a_reader_is_not(copy):
    with Store.reopen(copy) as store:
        with pytest.raises(InputError, match="another rvsim is writing"):
            Store.reopen(copy)
        with pytest.raises(InputError, match="another rvsim is writing"):
            Store.create(copy, store.study, store.spec, overwrite=True)
        with Store.read(copy) as reader:
            assert len(list(reader.hours())) == 6


def test_a_copy_without_its_log_says_so_and_a_whole_copy_does_not(finished, tmp_path):
    study, live, bare = small_study(), tmp_path / "live", tmp_path / "bare"
    bare.mkdir()
    with Store.create(live, study, make_spec(study, "replay", RunOptions(method="local"))) as store:
        shutil.copytree(live, tmp_path / "begun")
        loop = load_loop(store, LocalRuntime())
        for _ in range(4):
            loop.play_hour()
        shutil.copytree(live, tmp_path / "whole")
        shutil.copy(live / STORE, bare)
    with warnings.catch_warnings(action="error"):
        for name, steps in (("begun", 0), ("whole", 4), ("live", 4)):
            assert api.Run(tmp_path / name).summary["steps"] == steps

    with pytest.warns(IncompleteStoreWarning, match="0 of 6 hours"):
        assert "run.sqlite-wal" in api.Run(bare).summary["notices"][0]
    assert [path.name for path in bare.iterdir()] == [STORE]
    (bare / f"{STORE}-wal").touch()  # as any SQLite reader leaves it
    assert "run.sqlite-wal is missing" in rvsim("report", bare).stderr
    assert "run.sqlite-wal is missing" in (bare / "report.html").read_text()
    with pytest.warns(IncompleteStoreWarning):
        api.resume(bare, runtime="local")
    assert rows(bare / "schedule.csv") == rows(finished / "schedule.csv")


def test_a_newer_store_is_refused_untouched(copy):
    connection = sqlite3.connect(copy / STORE)
    connection.execute("PRAGMA user_version = 99")
    connection.close()
    before = (copy / STORE).read_bytes()
    assert "a newer rvsim wrote it" in rvsim("resume", copy, status=2).stderr
    assert (copy / STORE).read_bytes() == before


def test_damage_is_told_or_harmless_and_the_file_is_left_alone(finished, copy):
    whole, rng, told = (finished / STORE).read_bytes(), np.random.default_rng(5), 0
    with Store.read(finished) as store:
        losses_mw = [hour.loss_mw for hour in store.hours()]
    damaged = [b"", b"not a database" * 99, whole[: len(whole) // 2]]
    damaged += [
        whole[:at] + rng.bytes(64) + whole[at + 64 :] for at in rng.integers(0, len(whole) - 64, 40)
    ]
    for content in damaged:
        (copy / STORE).write_bytes(content)
        try:
            with Store.reopen(copy) as store:
                check_resumable(store)
                assert [hour.loss_mw for hour in store.hours()] == losses_mw
        except InputError as error:
            told += 1
            assert "damaged" in str(error)
            assert (copy / STORE).read_bytes() == content
    assert told > 10


def test_a_full_disk_keeps_what_was_stored(tmp_path):
    """A limit on file size makes writes fail as a full disk does, without needing a mount."""
    (tmp_path / "s.toml").write_text(SMALL_TOML)
    words = ["replay", "s.toml", "--method", "local", "--days", "80", "--runtime", "local", "--out"]

    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))

    done = subprocess.run(
        [RVSIM, *words, "cut"], cwd=tmp_path, preexec_fn=limit, capture_output=True, text=True
    )
    assert done.returncode == 1
    assert "the disk is full" in done.stderr
    assert "Traceback" not in done.stderr
    assert 0 < len(rows(tmp_path / "cut/hours.csv")) < 480
    rvsim("resume", "cut", "--runtime", "local", cwd=tmp_path)
    run(tmp_path / "whole", small_study(), method="local", days=80)
    assert rows(tmp_path / "cut/schedule.csv") == rows(tmp_path / "whole/schedule.csv")


def test_a_spreadsheet_takes_users_text_as_text(tmp_path):
    write_csv(tmp_path / "t.csv", ["name", "value"], [["=1+1", -1.5], [" @x,\n", 0.1]])
    assert [list(row.values()) for row in rows(tmp_path / "t.csv")] == [
        ["'=1+1", "-1.50000000000"],
        ["' @x,\n", "0.100000000000"],
    ]


def test_a_baseline_stores_the_same_however_its_hours_are_gathered(tmp_path, monkeypatch):
    study, stored = load_study("ieee9"), []

    def stop(done, _total):
        if done == 7:
            raise KeyboardInterrupt

    for seconds in (0.0, float("inf")):
        monkeypatch.setattr(gathering, "_LONGEST_WAIT_SECONDS", seconds)
        spec = RunSpec(kind="replay", method="local", first_hour=0, steps=24)
        with Store.create(tmp_path / str(seconds), study, spec) as store:
            with pytest.raises(KeyboardInterrupt):
                play(store, LocalRuntime(), stop)
            assert [hour.step for hour in store.hours()] == list(range(7))
            assert play(store, LocalRuntime())["actions"] > 0
            stored.append(codec.encode([*store.hours(), *store.journal()]) + store.packed("state"))
    assert stored[0] == stored[1]
