"""Whole commands: a real week, large grids against `linear-lp`, and a year against a week.

`python -m benchmarks.bench_large year` runs only the named parts. `week` needs the outside
samples in RVSIM_SAMPLES.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from dataclasses import dataclass
from pathlib import Path

from benchmarks.harness import report

ROOT = Path(__file__).resolve().parents[1]
scratch = tempfile.TemporaryDirectory()
FOLDER = Path(scratch.name)


@dataclass(frozen=True)
class Cost:
    seconds: float
    mb: float  # the process's peak
    summary: dict

    def __str__(self) -> str:
        loss_mwh, hours = self.summary["loss_mwh"], self.summary["violation_hours"]
        return (
            f"{self.seconds:.1f} s, {self.mb:.0f} MB, {loss_mwh:.2f} MWh, {hours} violation hours"
        )


def command(*words: object) -> tuple[float, float]:
    """Run `rvsim WORDS`. Return its wall seconds and its peak MB."""
    arguments = [str(Path(sys.executable).with_name("rvsim")), *map(str, words)]
    with tempfile.TemporaryFile() as output:
        began = time.perf_counter()
        process = subprocess.Popen(arguments, stdout=output, stderr=output)
        _, status, used = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, status
        if status:
            output.seek(0)
            raise RuntimeError(f"rvsim {words} failed:\n{output.read().decode()}")
    return seconds, used.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def play(*words: object) -> Cost:
    """Run a `plan` or `replay` in one process."""
    with tempfile.TemporaryDirectory() as folder:
        seconds, mb = command(*words, "--runtime", "local", "--out", folder)
        return Cost(seconds, mb, json.loads(Path(folder, "summary.json").read_text()))


def built_in(name: str, load: str) -> Path:
    """Return a built-in scenario with other keys in its `[load]`."""
    text = (ROOT / f"rvsim/inputs/builtin/{name}.toml").read_text().split("[load]")[0]
    (FOLDER / f"{name}.toml").write_text(f"{text}[load]\n{load}\n")
    return FOLDER / f"{name}.toml"


def compare_results(what: str, ours: Cost, theirs: Cost, most_per_cent: float) -> None:
    loss = 100 * (ours.summary["loss_mwh"] / theirs.summary["loss_mwh"] - 1)
    report(f"{what}: more loss, %", loss, at_most=most_per_cent)
    more = ours.summary["violation_hours"] - theirs.summary["violation_hours"]
    report(f"{what}: more violation hours", more, at_most=0)


def week() -> None:
    if "RVSIM_SAMPLES" not in os.environ:
        sys.exit("the real week needs RVSIM_SAMPLES, the folder with profiles/entsoe-week.csv")
    load = Path(os.environ["RVSIM_SAMPLES"], "profiles/entsoe-week.csv").resolve()
    cost = play("replay", built_in("ieee118", f"file = {json.dumps(str(load))}"), "--days", 7)
    report("The real week on IEEE 118: seconds", cost.seconds, str(cost))


def pegase9241() -> None:
    scenario, what = built_in("pegase9241", "factors = [0.9, 1.0]"), "Two hours of `pegase9241`"
    linear, ours = (
        play("plan", scenario, "--method", "linear-lp"),
        play("plan", scenario),
    )
    ratio, detail = ours.seconds / linear.seconds, f"{ours}; `linear-lp`: {linear}"
    report(f"{what}: time over `linear-lp`'s", ratio, detail, at_most=5)
    report(f"{what}: GB", ours.mb / 1e3, at_most=2)
    compare_results(what, ours, linear, 0)


def activsg10k() -> None:
    with chdir(FOLDER):
        command("init", "matpower:case_ACTIVSg10k")
    scenario = FOLDER / "scenario.toml"
    scenario.write_text(scenario.read_text().split("[load]")[0] + "[load]\nfactors = [1.0]\n")
    for method in ("three-stage", "linear-lp"):
        cost = play("plan", scenario, "--method", method)
        what = f"The peak hour of `case_ACTIVSg10k` by `{method}`: violation hours"
        report(what, cost.summary["violation_hours"], str(cost), at_most=0)


def year() -> None:
    short, long = (play("replay", "ieee118", "--days", days) for days in (7, 365))
    what, detail = "A year of `ieee118` over a week", f"{long}; the week: {short}"
    report(f"{what}: time", long.seconds / short.seconds, detail, at_most=55)
    report(f"{what}: memory", long.mb / short.mb, at_most=1.3)


_ALL = (week, pegase9241, activsg10k, year)
PARTS = {part.__name__: part for part in _ALL}

if __name__ == "__main__":
    for method in ("three-stage", "linear-lp"):  # the kernels compile, if they have not yet
        play("replay", "ieee14-outage", "--method", method)
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
