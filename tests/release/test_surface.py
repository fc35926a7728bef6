"""A program or scenario that follows a release's user docs finds every name that they show."""

import tomllib

import numpy as np
import pytest

from rvsim import api
from tests.release import surface
from tests.studies import SMALL_TOML


@pytest.mark.parametrize("part", surface.PARTS, ids=lambda part: part.__name__)
def test_nothing_released_is_gone_and_nothing_new_is_needed(part):
    today, releases = set(part()), sorted(surface.RELEASED.iterdir())
    assert releases
    for release in releases:
        released = set((release / f"{part.__name__}.txt").read_text().splitlines())
        assert surface.broken(released, today) == []


def test_the_check_tells_a_break_from_an_addition():
    released = {"f", "f(a)", "needs f(a)", "f(b)"}
    assert surface.broken(released, {"f", "f(a)", "f(b)", "f(c)", "g", "needs g(a)"}) == []
    assert surface.broken(released, released - {"f(b)"}) == ["f(b)"]
    assert surface.broken(released, released | {"needs f(b)"}) == ["needs f(b)"]


def test_only_what_the_user_docs_show_is_recorded(tmp_path):
    (tmp_path / "docs").mkdir()
    (tmp_path / "README.md").write_text("`rvsim plan --out DIR` takes `[time]` and `tick_minutes`")
    (tmp_path / "docs/architecture.md").write_text("`story`")
    shown = ["plan(--out)", "time(tick_minutes)"]
    assert surface.documented({*shown, "plan(--in)", "plan(story)"}, tmp_path) == shown


@pytest.mark.parametrize("table", surface.SCENARIO_TABLES)
def test_each_released_table_is_read_under_its_name(table):
    wrong = {"no_such_key": 1}
    listed = table in ("taps", "shunts", "events", "limits", "inverters", "compensators")
    with pytest.raises(api.InputError) as refused:
        api.plan(tomllib.loads(SMALL_TOML) | {table: [wrong] if listed else wrong})
    assert any("no_such_key" in fault.place for fault in refused.value.faults)


def test_an_own_optimiser_finds_every_documented_attribute(tmp_path):
    seen = []

    class Own:
        def __init__(self, context):
            self.system = system = context.system
            assert (context.seed, context.variant) == (3, "refined")
            assert (system.ids[0], system.kinds[0], system.index["shunt:9"]) == (
                "tap:4-7",
                "tap",
                2,
            )
            assert (system.low[2], system.high[2], system.step[2]) == (0, 30, 5)
            assert system.grid.bus_index[14] == 13

        def plan(self, request):
            hour, last = request.hours[0], request.last
            assert hour.injections.load_mva.shape == (3, 14)
            assert hour.injections.gen_p_mw.shape == (5,)
            assert not request.held.any() and request.vm_margin_pu == 0.005
            assert request.allowance.remaining.tolist() == [2] * 4
            assert request.memory == b"x" * hour.step
            assert last is None or (last.converged and last.loss_mw > 0 and len(last.vm_pu) == 14)
            seen.append(hour.step)
            return api.Plan(np.array([request.setting]), memory=request.memory + b"x")

    run = api.replay(tomllib.loads(SMALL_TOML), Own, seed=3, runtime="local", out=tmp_path)
    assert run.summary["optimiser_failures"] == 0 and seen[:6] == [*range(6)]
