"""A real week on Ray, from the outside samples in the folder that RVSIM_SAMPLES names."""

import json
import os
import tempfile
from pathlib import Path

from rvsim.inputs.scenario.document import locate
from tests.commands import rvsim

load = Path(os.environ["RVSIM_SAMPLES"], "profiles/entsoe-week.csv").resolve()
with tempfile.TemporaryDirectory() as folder:
    grid = locate("ieee118").read_text().split("factors")[0]
    Path(folder, "week.toml").write_text(f"{grid}file = {json.dumps(str(load))}\n")
    print(rvsim("replay", "week.toml", "--days", 7, "--out", "run", cwd=folder).stdout)
    print(rvsim("verify", "run", cwd=folder).stdout)
    summary = json.loads(Path(folder, "run/summary.json").read_text())
assert summary["steps"] == 168
assert summary["loss_mwh"] <= 8830
assert summary["violation_hours"] <= 3
assert summary["refusals"] == summary["optimiser_failures"] == 0
