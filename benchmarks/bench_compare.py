"""A comparison of four runs on two workers, against one. Optional argument: the days of each."""

import csv
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import report
from benchmarks.running import command_cost

days = sys.argv[1] if sys.argv[1:] else "14"
command_cost("replay", "ward-hale", "--runtime", "local")  # compiles the kernels, if need be
words = ("compare", "ieee118", "--methods", "three-stage", "--seeds", "4", "--days", days)
seconds, tables = {}, {}
for workers in "12":
    with tempfile.TemporaryDirectory() as folder:
        seconds[workers] = command_cost(*words, "--workers", workers, folder=folder)[0]
        rows = csv.DictReader(Path(folder, "compare.csv").read_text().splitlines())
        tables[workers] = [row | {"seconds": 0} for row in rows]
assert tables["1"] == tables["2"], "the results depend on the number of workers"
report(
    f"Four seeds of {days} days of `ieee118`, whole command: two workers, times faster than one",
    seconds["1"] / seconds["2"],
    f"{seconds['2']:.1f} s against {seconds['1']:.1f} s",
    at_least=1.7,
)
