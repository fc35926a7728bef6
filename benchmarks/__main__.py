"""Run each `bench_NAME` module, or the named ones, alone in a fresh process."""

import pkgutil
import subprocess
import sys

import benchmarks

names = sys.argv[1:] or [
    module.name.removeprefix("bench_")
    for module in pkgutil.iter_modules(benchmarks.__path__)
    if module.name.startswith("bench_")
]
print("| What | Figure | Target | | Detail |\n| --- | --- | --- | --- | --- |", flush=True)
runs = [subprocess.run([sys.executable, "-m", f"benchmarks.bench_{name}"]) for name in names]
sys.exit(any(run.returncode for run in runs))
