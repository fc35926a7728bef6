"""Whole commands against the first release, large grids against `linear-lp`, and a year.

`python -m benchmarks.bench_release week year` runs only the named parts. `week` needs the outside
samples in RVSIM_SAMPLES. Both sides of a comparison read the same scenario file.
"""

import json
import os
import sys
import tempfile
from contextlib import chdir
from functools import cache
from pathlib import Path

from benchmarks.harness import report
from benchmarks.release import ROOT, Cost, command, play, unpack_release

scratch = tempfile.TemporaryDirectory()
FOLDER = Path(scratch.name)


@cache
def release() -> Path:
    (FOLDER / "release").mkdir()
    tree = unpack_release(FOLDER / "release")
    play(tree, "plan", "ieee9", "--variant", "paper")  # Python compiles its modules
    return tree


def built_in(name: str, load: str) -> Path:
    """Return a built-in scenario with other keys in its `[load]`."""
    text = (ROOT / f"rvsim/inputs/builtin/{name}.toml").read_text().split("[load]")[0]
    (FOLDER / f"{name}.toml").write_text(f"{text}[load]\n{load}\n")
    return FOLDER / f"{name}.toml"


def starter(case: str) -> Path:
    """Return the scenario that the release's `init` writes for a MATPOWER case."""
    (FOLDER / case).mkdir()
    with chdir(FOLDER / case):
        command(release(), "init", f"matpower:{case}")
    return FOLDER / case / "scenario.toml"


def compare_results(what: str, ours: Cost, theirs: Cost, most_per_cent: float) -> None:
    loss = 100 * (ours.summary["loss_mwh"] / theirs.summary["loss_mwh"] - 1)
    report(f"{what}: more loss, %", loss, at_most=most_per_cent)
    more = ours.summary["violation_hours"] - theirs.summary["violation_hours"]
    report(f"{what}: more violation hours", more, at_most=0)


def against_release(what: str, times: float, *words: object) -> None:
    theirs, ours = play(release(), *words), play(ROOT, *words)
    ratio, detail = theirs.seconds / ours.seconds, f"{ours}; the release: {theirs}"
    report(f"{what}: times faster than the release", ratio, detail, at_least=times)
    compare_results(what, ours, theirs, 0.02)


def week() -> None:
    if "RVSIM_SAMPLES" not in os.environ:
        sys.exit("the real week needs RVSIM_SAMPLES, the folder with profiles/entsoe-week.csv")
    load = Path(os.environ["RVSIM_SAMPLES"], "profiles/entsoe-week.csv").resolve()
    scenario = built_in("ieee118", f"file = {json.dumps(str(load))}")
    against_release("The real week on IEEE 118", 8, "replay", scenario, "--days", 7)


def buses200() -> None:
    scenario = starter("case_ACTIVSg200")
    against_release("Two days of `case_ACTIVSg200`", 6, "replay", scenario, "--days", 2)


def nordic() -> None:
    scenario = starter("case60nordic")
    against_release("A day of `case60nordic`", 6, "replay", scenario)
    # Its ratings and voltage limits conflict, and the release gave way on other limits than we do.
    # Without ratings, both solve the same problem.
    scenario.write_text(scenario.read_text().replace("limits = true", "limits = false"))
    both = (play(tree, "replay", scenario) for tree in (ROOT, release()))
    compare_results("The same without ratings", *both, 0.02)


def pegase1354() -> None:
    against_release("A `pegase1354` plan", 3, "plan", "pegase1354")


def pegase9241() -> None:
    scenario, what = built_in("pegase9241", "factors = [0.9, 1.0]"), "Two hours of `pegase9241`"
    linear, ours = (
        play(ROOT, "plan", scenario, "--method", "linear-lp"),
        play(ROOT, "plan", scenario),
    )
    ratio, detail = ours.seconds / linear.seconds, f"{ours}; `linear-lp`: {linear}"
    report(f"{what}: time over `linear-lp`'s", ratio, detail, at_most=5)
    report(f"{what}: GB", ours.mb / 1e3, at_most=2)
    compare_results(what, ours, linear, 0)


def activsg10k() -> None:
    with chdir(FOLDER):
        command(ROOT, "init", "matpower:case_ACTIVSg10k")
    scenario = FOLDER / "scenario.toml"
    scenario.write_text(scenario.read_text().split("[load]")[0] + "[load]\nfactors = [1.0]\n")
    for method in ("three-stage", "linear-lp"):
        cost = play(ROOT, "plan", scenario, "--method", method)
        what = f"The peak hour of `case_ACTIVSg10k` by `{method}`: violation hours"
        report(what, cost.summary["violation_hours"], str(cost), at_most=0)


def year() -> None:
    short, long = (play(ROOT, "replay", "ieee118", "--days", days) for days in (7, 365))
    what, detail = "A year of `ieee118` over a week", f"{long}; the week: {short}"
    report(f"{what}: time", long.seconds / short.seconds, detail, at_most=55)
    report(f"{what}: memory", long.mb / short.mb, at_most=1.3)


_ALL = (week, buses200, nordic, pegase1354, pegase9241, activsg10k, year)
PARTS = {part.__name__: part for part in _ALL}

if __name__ == "__main__":
    for method in ("three-stage", "linear-lp"):  # the kernels compile, if they have not yet
        play(ROOT, "replay", "ieee14-outage", "--method", method)
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
