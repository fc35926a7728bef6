import json
import subprocess
import sys
from pathlib import Path

from tests.service.serving import Server, value

EXAMPLES = Path(__file__).parents[2] / "examples"


def example(name, *words, typed=""):
    command = [sys.executable, EXAMPLES / name, *words]
    done = subprocess.run(command, input=typed, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_controller_plays_the_default_day_and_beats_doing_nothing(tmp_path):
    with Server(tmp_path) as server:
        printed = example("controller.py", server.address)
        summary = json.loads((server.out / "summary.json").read_text())
        idle = server.client()
        idle.create_run("ieee118", settings={"days": 2})
        idle_mwh = sum(idle.step("loss").closed.loss_mw for _ in range(24))
    assert (summary["scenario"], summary["steps"], summary["violation_hours"]) == ("ieee118", 24, 0)
    assert summary["actions"] > 0 and summary["loss_mwh"] < idle_mwh
    assert f"loss {summary['loss_mwh']:.3f} MWh" in printed


def test_the_emulator_shows_points_and_operates(server):
    a = server.new()
    typed = "raise shunt:9\nset vm:2 9\nset vm:2 x\nlower tap:1\nwhat\nshow shunt:9\nstep\nquit\n"
    printed = example("scada_emulator.py", server.address, "--run", a.run_id, typed=typed)
    for words in ("shunt:9 confirmed", "OUT_OF_RANGE", "a number", "NOT_FOUND", "hour 0 closed"):
        assert words in printed
    assert printed.splitlines()[-1].split() == ["shunt:9", "5", "Mvar"]
    assert value(a, "shunt:9") == 5 and a.run().step == 1
