"""`verify` against the replay that it checks, as whole commands on one core."""

import tempfile

from benchmarks.harness import report
from benchmarks.running import command_cost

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
