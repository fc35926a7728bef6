"""`rvsim init` and a day's `rvsim replay` on many grids, the worst first.

By default these are MATPOWER's cases and pandapower's networks of up to 3,500 buses, and a SimBench
grid of each level. For others: `python -m benchmarks.bench_any_grid [--cap TIMES] SOURCE...`.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.harness import report
from rvsim.errors import RvsimError
from rvsim.inputs.grids import read_grid
from rvsim.inputs.grids.matpower_files import standard_case
from rvsim.inputs.grids.pandapower.named import builders

MOST_BUSES, LEAST_COUNTED_BUSES = 3500, 500
MOST_CASE_BYTES = 4e6  # a larger file has more buses, and is slow to read only to count them
TARGET, TARGET_BEYOND = 1.5, 3.0  # times the time for each bus of `rvsim replay ieee118`
SIMBENCH = ("1-LV-rural1--2-sw", "1-MV-rural--2-sw", "1-HV-mixed--2-sw", "1-EHV-mixed--2-sw")
REPLAY = ("--runtime", "local", "--out", "run")


class Result(NamedTuple):
    failed: bool
    share: float  # of the target
    units: float
    source: str
    detail: str


def sources() -> Iterator[str]:
    for file in sorted(standard_case("case9").parent.glob("case*.m")):
        if file.stat().st_size < MOST_CASE_BYTES:
            yield f"matpower:{file.stem}"
    yield from (f"pandapower:{name}" for name in sorted(builders()))
    yield from (f"simbench:{code}" for code in SIMBENCH)


def command(folder: str, cap_s: float, *words: str) -> tuple[float, float, str]:
    """Run `rvsim WORDS`. Return its CPU seconds, its most MB, and why it failed, if it did."""
    program, most_bytes = str(Path(sys.executable).with_name("rvsim")), 0
    before = psutil.Process().cpu_times()
    with tempfile.TemporaryFile("w+") as said:
        process = psutil.Popen(
            [program, *words], cwd=folder, stdout=subprocess.DEVNULL, stderr=said
        )
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                most_bytes = max(most_bytes, process.memory_info().rss)
                if sum(process.cpu_times()[:2]) > cap_s:
                    process.kill()
            time.sleep(0.05)
        said.seek(0)
        last = "".join(said.read().splitlines()[-1:])
    seconds = sum(psutil.Process().cpu_times()[2:4]) - sum(before[2:4])
    cause = f"stopped at the cap: {last}" if seconds > cap_s else last or "it failed"
    return seconds, most_bytes / 1e6, cause if process.returncode else ""


def day(source: str, buses: int, unit_s: float, cap: float) -> Result:
    target = TARGET if buses <= MOST_BUSES else TARGET_BEYOND
    grid_s = unit_s * max(buses, LEAST_COUNTED_BUSES)
    with tempfile.TemporaryDirectory() as folder:
        seconds = most_mb = 0.0
        for words in (("init", source), ("replay", "scenario.toml", *REPLAY)):
            taken_s, mb, cause = command(folder, cap * target * grid_s, *words)
            seconds, most_mb = seconds + taken_s, max(most_mb, mb)
            if cause:
                break
        detail, failed = f"{buses:,} buses, {seconds:.1f} s, {most_mb:.0f} MB; {cause}", bool(cause)
        if not cause:
            summary = json.loads(Path(folder, "run/summary.json").read_text())
            keys = ("violation_hours", "failed_hours", "optimiser_failures", "ipopt_fallbacks")
            detail += ", ".join(f"{summary[key]} {key.replace('_', ' ')}" for key in keys)
            failed = bool(summary["optimiser_failures"])
    return Result(failed, seconds / grid_s / target, seconds / grid_s, source, detail)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", nargs="*", help="grid sources, as `rvsim init` takes them")
    parser.add_argument("--cap", type=float, default=2.0, help="stop at this many times the target")
    options, results = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:  # the first run may compile
        words = ("replay", "ieee118", *REPLAY, "--overwrite")
        unit_s = min(command(folder, 600, *words)[0] for _ in range(2)) / 118
    for source in options.sources or sources():
        try:
            buses = len(read_grid(source).buses)
        except RvsimError as error:
            print(f"{source} is refused: {error}", file=sys.stderr)
            continue
        if options.sources or buses <= MOST_BUSES or source.startswith("simbench:"):
            results.append(day(source, buses, unit_s, options.cap))
            print(f"{source}: {results[-1].detail}", file=sys.stderr, flush=True)
    for failed, share, units, source, detail in sorted(results, reverse=True):
        what = f"A day of `{source}` from `init`: time a bus, over {1e3 * unit_s:.1f} ms"
        report(what, float("inf") if failed else units, detail, at_most=units / share)


if __name__ == "__main__":
    main()
