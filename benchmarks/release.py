"""Whole commands, run from this tree or from the first release, which is taken from git."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

RELEASE = "30125f5"
ROOT = Path(__file__).resolve().parents[1]
_PACKAGE_FOLDERS = ("", "actors", "services", "proto")
_MAIN = (
    "import sys, rvsim; from rvsim_services.cli import main;"
    "assert rvsim.__file__.startswith(sys.argv.pop(1)); main()"
)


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


def unpack_release(folder: Path) -> Path:
    """Put the release in a folder, with the KLU binding that it needs to be at its best."""
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    install = ["install", "-q", "--no-deps", "--target", folder, "nbklu==0.3.0"]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True, stdout=sys.stderr)
    return folder


def command(tree: Path, *words: object) -> tuple[float, float]:
    """Run `rvsim WORDS` from a source tree. Return its wall seconds and its peak MB."""
    paths = os.pathsep.join(str(tree / name) for name in _PACKAGE_FOLDERS)
    arguments = [sys.executable, "-P", "-c", _MAIN, str(tree), *map(str, words)]
    with tempfile.TemporaryFile() as output:
        began = time.perf_counter()
        process = subprocess.Popen(
            arguments, env=os.environ | {"PYTHONPATH": paths}, stdout=output, stderr=output
        )
        _, status, used = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, status
        if status:
            output.seek(0)
            raise RuntimeError(f"rvsim {words} failed in {tree}:\n{output.read().decode()}")
    return seconds, used.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def play(tree: Path, *words: object) -> Cost:
    """Run a `plan` or `replay` in one process."""
    with tempfile.TemporaryDirectory() as folder:
        seconds, mb = command(tree, *words, "--runtime", "local", "--out", folder)
        return Cost(seconds, mb, json.loads(Path(folder, "summary.json").read_text()))
