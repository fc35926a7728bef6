"""The proven bound: an IEEE 118 day against `runopp`, and one hour of 1,354 buses."""

import tempfile
from importlib.resources import files
from pathlib import Path

from benchmarks.harness import report, seconds
from benchmarks.peers import runopp_seconds
from benchmarks.running import command_cost
from rvsim import api
from rvsim.inputs.scenario import load_study

ours = seconds(lambda: api.bound("ieee118", runtime="local"), repeats=1)
theirs = runopp_seconds("case118", load_study("ieee118").profile.actual[:, 0].tolist())
what = "The bound of an `ieee118` day, over 24 × `runopp`"
report(what, ours / theirs, f"{ours:.1f} s against {theirs:.1f} s", at_most=1)

with tempfile.TemporaryDirectory() as scratch:
    text = (files("rvsim.inputs") / "builtin" / "pegase1354.toml").read_text()
    peak = Path(scratch, "peak.toml")
    peak.write_text(text.partition("[load]")[0] + "[load]\nfactors = [1.0]\n")
    taken_s, peak_mb = command_cost("bound", str(peak), "--runtime", "local", out=False)
report("The bound of an hour of `pegase1354`, GB", peak_mb / 1000, f"{taken_s:.0f} s", at_most=2)
