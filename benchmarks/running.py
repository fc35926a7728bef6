"""Timing whole runs: in this process, or as the command with its memory watched."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from rvsim.loop.runtime import LocalRuntime, Runtime
from rvsim.runs.run import load_loop
from rvsim.runs.spec import make_spec
from rvsim.scenario.options import RunOptions
from rvsim.scenario.study import Study
from rvsim.store.store import Store


def loop_seconds(
    study: Study, kind: str, method: str = "three-stage", runtime: Runtime | None = None, **options
) -> tuple[float, float]:
    """The time from the first plan to the last stored hour, and the loss in MWh."""
    spec = make_spec(study, kind, RunOptions(method=method, **options))
    with tempfile.TemporaryDirectory() as folder, Store.create(Path(folder), study, spec) as store:
        began, loss_mwh = time.perf_counter(), 0.0
        loop = load_loop(store, runtime or LocalRuntime())
        while not loop.finished:
            loss_mwh += loop.play_hour().loss_mw
        return time.perf_counter() - began, loss_mwh


def command_cost(*words: str, folder: str | None = None, out: bool = True) -> tuple[float, float]:
    """The wall time of `rvsim WORDS`, and the most MB that any one of its processes held."""
    with tempfile.TemporaryDirectory() as scratch:
        began, most_bytes, folder = time.perf_counter(), 0, folder or scratch
        command = [str(Path(sys.executable).with_name("rvsim")), *words, *["--out", folder] * out]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while True:
            with suppress(psutil.TimeoutExpired):
                if process.wait(0.2):
                    raise RuntimeError(f"{command} failed")
                return time.perf_counter() - began, most_bytes / 1e6
            with suppress(psutil.NoSuchProcess):
                family = (process, *process.children(recursive=True))
                most_bytes = max(most_bytes, *(member.memory_info().rss for member in family))
