"""A stopped comparison goes on with its own scenario, and with no other."""

import shutil
import sqlite3
import tomllib
import zlib
from contextlib import closing, contextmanager
from pathlib import Path

import msgspec
import pytest

from rvsim import api, feedback
from rvsim.api import running
from rvsim.inputs.scenario import load_study, study_from
from rvsim.loop.runtime import LocalRuntime
from rvsim.runs import side_by_side
from rvsim.runs.resuming import match
from rvsim.runs.segments import SegmentPlayer
from rvsim.runs.spec import make_spec
from rvsim.scenario.options import RunOptions
from rvsim.store.store import Store
from tests.runs.test_stored import STORED
from tests.studies import SMALL_TOML, rows, small_study

QUICK = {"runtime": "local", "stability": False}
PRICED = STORED / "format-1-fd63524"
EDITS = [
    "[generators]\nregulated_bus = { 2 = 4 }",
    "[generators]\nq_max_mvar = { 2 = 49.999 }",
    '[controls]\nhold = ["vm:1"]',
    "[controls]\nvm_ramp_pu = 0.01",
    "[boundary]\nq_mvar = [-10, 10]",
    "[objective]\nloss_per_mwh = 60",
    "[[compensators]]\nbuses = [14]\nmvar = [-20, 40]",
    "[time]\ntick_minutes = 30",
]


class Hearing(feedback.Listener):
    def __init__(self):
        self.heard = []

    def notice(self, text):
        self.heard.append(text)


def stored(folder, study):
    return Store.create(folder, study, make_spec(study, "replay", RunOptions()))


@contextmanager
def rewriting_study(folder):
    """Edit a stored study as plain MessagePack, to make it what another version would store."""
    with closing(sqlite3.connect(folder / "run.sqlite")) as database, database:
        (body,) = database.execute("SELECT body FROM latest WHERE name = 'study'").fetchone()
        yield (study := msgspec.msgpack.decode(zlib.decompress(body)))
        body = zlib.compress(msgspec.msgpack.encode(study))
        database.execute("UPDATE latest SET body = ? WHERE name = 'study'", (body,))


@pytest.mark.parametrize("edit", EDITS)
def test_an_added_table_is_another_scenario_also_to_a_releases_store(tmp_path, edit):
    old = shutil.copytree(STORED / "format-1/comparison", tmp_path / "old")
    text = (old / "scenario.toml").read_text()
    same, edited = (study_from(tomllib.loads(toml)) for toml in (text, f"{text}\n{edit}"))
    with stored(tmp_path / "new", same) as new, Store.read(old / "fixed-2") as released:
        for store in (new, released):
            assert match(store, same).study is not None
            assert match(store, edited).study is None


@pytest.mark.parametrize(
    ("name", "before", "after"),
    [
        ("scenario.toml", 'hold = ["vm:1"]', 'hold = ["vm:1"]\nvm_ramp_pu = 0.01'),
        ("scenario.toml", "[boundary]\nq_mvar = [-4, 4]", ""),
        ("scenario.toml", "loss_per_mwh = 60", "loss_per_mwh = 61"),
        ("scenario.toml", "minute = 10", "minute = 11"),
        ("feeder.m", "0.0012", "0.0013"),
        ("feeder.m", "1.10\t0.90", "1.09\t0.90"),
    ],
)
def test_an_edit_to_a_priced_scenario_or_its_grid_is_found(tmp_path, name, before, after):
    for file in ("scenario.toml", "feeder.m"):
        shutil.copy(PRICED / file, tmp_path)
    new = stored(tmp_path / "new", load_study(tmp_path / "scenario.toml"))
    (tmp_path / name).write_text((PRICED / name).read_text().replace(before, after))
    with new, Store.read(shutil.copytree(PRICED / "local", tmp_path / "old")) as released:
        for store in (new, released):
            assert match(store, load_study(PRICED / "scenario.toml")).study is not None
            assert match(store, load_study(tmp_path / "scenario.toml")).study is None


def test_the_digest_is_of_values_and_bytes_and_no_path_is_stored(tmp_path):
    text = (PRICED / "scenario.toml").read_text()
    (tmp_path / "s.toml").write_text("# moved\n" + text.replace("feeder.m", "grid.m"))
    shutil.copy(PRICED / "feeder.m", tmp_path / "grid.m")
    digest = load_study(PRICED / "scenario.toml").origin.digest
    stored(tmp_path / "run", moved := load_study(tmp_path / "s.toml")).close()
    assert moved.origin.digest == digest
    with rewriting_study(tmp_path / "run") as study:
        assert str(tmp_path) not in repr(study)
    (tmp_path / "grid.m").write_text((PRICED / "feeder.m").read_text().replace("4.4", "4.5"))
    assert load_study(tmp_path / "s.toml").origin.digest != digest


@pytest.mark.parametrize("has_digest", [True, False])
def test_what_another_version_read_otherwise_goes_on_as_stored_and_is_told(tmp_path, has_digest):
    tables = tomllib.loads(SMALL_TOML)
    stored(tmp_path / "fixed", study_from(tables)).close()
    with rewriting_study(tmp_path / "fixed") as study:
        study["forecast"]["error"] = 0.5
        if not has_digest:
            del study["origin"]
    arguments = {"methods": "fixed,local", "out": tmp_path, **QUICK}
    with feedback.listening(hearing := Hearing()):
        if has_digest:
            api.compare(tables, **arguments)
            assert "differs in forecast.error" in " ".join(hearing.heard)
        else:
            with pytest.raises(api.InputError, match=r"differs in forecast\.error"):
                api.compare(tables, **arguments)
            api.compare(tmp_path, **arguments)  # as the refusal advises
    with Store.read(tmp_path / "local") as added:
        assert added.study.forecast.error == 0.5


def test_the_sign_of_a_zero_is_no_change_but_the_last_digit_is(tmp_path):
    study = small_study(forecast={"vm_margin_pu": 0.0})
    with stored(tmp_path, study) as store:
        assert match(store, small_study(forecast={"vm_margin_pu": -0.0})).study is not None
        assert match(store, small_study(forecast={"vm_margin_pu": 5e-324})).study is None


def test_a_field_that_a_release_did_not_have_is_no_change_unless_a_key_sets_it(tmp_path):
    cigre = {"grid": {"source": "pandapower:create_cigre_network_mv"}}
    stored(tmp_path, study := study_from(cigre)).close()
    with rewriting_study(tmp_path) as written:  # as 30125f5, which held no infeed
        del written["origin"], written["tick_minutes"], written["system"]["grid"]["held_units"]
    with Store.read(tmp_path) as store:
        found = match(store, study)
        assert found.study.system.grid.held_units == () and "held_units" in found.notice
        assert match(store, study_from(cigre | {"controls": {"hold": ["vm:0"]}})).study is None


@pytest.mark.parametrize("phase", ["proven_bound", "write_comparison_report"])
def test_a_comparison_that_is_stopped_late_goes_on(tmp_path, monkeypatch, phase):
    def stop(*_, **__):
        raise KeyboardInterrupt

    def compare():
        return api.compare(tomllib.loads(SMALL_TOML), "fixed", bound=True, out=tmp_path, **QUICK)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as stopped:
        patch.setattr(running, phase, stop)
        compare()
    assert "run it again" in stopped.value.__notes__[0]
    seconds = api.Run(tmp_path / "fixed").summary["seconds"]
    table = compare()
    assert table.seconds["fixed"] == seconds  # it was not played again
    assert table.attrs["bound_mwh"] > 0 and (tmp_path / "report.html").exists()
    with pytest.raises(api.InputError, match="holds a run already"):
        compare()


class InTurn(LocalRuntime):
    """Two workers that play in this process, a whole run to a segment."""

    workers = 2

    def segment_workers(self):
        self.submitted = []
        return self

    def submit(self, name, recipe, checkpoint, helpers):
        self.submitted.append((name, recipe, checkpoint))

    def next_done(self):
        name, recipe, checkpoint = self.submitted.pop(0)
        return name, SegmentPlayer(recipe, self.pool(recipe.study.system)).play(checkpoint, 1e9)


@pytest.mark.parametrize("runtime", [InTurn, LocalRuntime])
@pytest.mark.parametrize("stop_at", [0, 1, 2])
def test_ctrl_c_while_files_are_written_leaves_every_stored_hour_in_them(
    tmp_path, monkeypatch, runtime, stop_at
):
    study, replace, written = small_study(), Path.replace, []

    def stopping(draft, path):
        if path.name == "hours.csv":
            written.append(path)
            if len(written) == stop_at + 1:
                raise KeyboardInterrupt
        return replace(draft, path)

    monkeypatch.setattr(Path, "replace", stopping)
    runs = [
        side_by_side.PendingRun(name, "fixed", 6, lambda name=name: stored(tmp_path / name, study))
        for name in "abc"
    ]
    with pytest.raises(KeyboardInterrupt):
        side_by_side.play_all(runs, runtime())
    assert len(rows(written[stop_at])) == 6
    for folder in tmp_path.iterdir():
        with Store.reopen(folder) as store:
            assert len(rows(folder / "hours.csv")) == len(list(store.hours()))
