"""`verify` against the replay that it checks, as whole commands on one core."""

import tempfile
from pathlib import Path

from benchmarks.harness import report
from benchmarks.running import command_cost
from rvsim import api

for method, days, target in (("three-stage", 30, 1.0), ("fixed", 365, None)):
    with tempfile.TemporaryDirectory() as folder:
        replay = ("replay", "ieee118", "--method", method, "--days", str(days))
        replay_seconds, _ = command_cost(*replay, "--runtime", "local", folder=folder)
        seconds, most_mb = command_cost("verify", folder, "--runtime", "local", out=False)
    report(
        f"`verify` of {days} days of `ieee118` under `{method}`, over their replay",
        seconds / replay_seconds,
        f"{seconds:.1f} s in {most_mb:.0f} MB, against {replay_seconds:.1f} s",
        at_most=target,
    )

with tempfile.TemporaryDirectory() as folder:
    taken = []
    for factor in (0.9, 1.6):  # the second is beyond the point of collapse
        factors = [factor - hour / 1000 for hour in range(24)]
        scenario, run = Path(folder, f"{factor}.toml"), f"{folder}/{factor}"
        scenario.write_text(
            f'[grid]\nsource = "matpower:case1354pegase"\n[load]\nfactors = {factors}\n'
        )
        api.replay(scenario, "fixed", out=run, runtime="local")
        taken.append(command_cost("verify", run, "--runtime", "local", out=False)[0])
what = "`verify` of a day of `case1354pegase` that collapses, over one that does not"
report(what, taken[1] / taken[0], f"{taken[1]:.1f} s against {taken[0]:.1f} s")
