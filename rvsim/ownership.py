"""Which files rvsim may replace: those that it wrote, unless the command also reads them."""

import hashlib
import os
import re
from collections.abc import Iterable
from pathlib import Path

from rvsim.errors import refuse

# A file is known by how it begins, so that this holds for a folder of any release, or a copy of it.
_BEGINNINGS = {
    "run.sqlite": rb"SQLite format 3\0.{52}rvsm",
    "summary.json": rb'\{\n  "scenario": .*\n  "kind": "(replay|plan|serve)"',
    "hours.csv": rb"step,time,load_factor,loss_mw,",
    "schedule.csv": rb"step,time,device,kind,",
    "ticks.csv": rb"step,minute,time,load_factor,",
    "commands.csv": rb"step,minute,time,by,control,value,accepted,reason",
    "security.csv": rb"step,time,outage,kind,where,amount",
    "story.json": rb'\[\{"step": ',
    "report.html": rb"<!DOCTYPE html>\n.* rvsim</title>",
    "report-plotly.js": rb"// Plotly, for the pages of this rvsim comparison",
    "compare.json": rb'\{\n  "scenario": .*\n  "common_hours": ',
    "compare.csv": rb"run,method,per_day,",
    "seeds.csv": rb"run,method,per_day,",
    "pairs.csv": rb"run,against,figure,",
    "hosting.json": rb'\{\n  "scenario": .*\n  "today_mw": ',
    "siting.json": rb'\{\n  "scenario": .*\n  "method": .*\n  "variant": ',
}
# The user gives these files their names, or has files of the same name that are meant to go.
_OTHER_BEGINNINGS = {
    "scenario.toml": rb"# The scenario with the compensation of siting\.json",
    "baseline.toml": rb"# The scenario with nothing built",
    "curves.csv": rb"load_margin,vm_\d",
}
_HEAD_BYTES = 8192


def is_result(path: Path) -> bool:
    return path.name in _BEGINNINGS


def is_ours(path: Path, kind: str = "") -> bool:
    """Whether rvsim wrote this file. `kind` is the usual name of a file that the user has named."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    beginning = (_BEGINNINGS | _OTHER_BEGINNINGS)[kind or path.name]
    return not head or bool(re.match(beginning, head, re.DOTALL))


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def check_not_input(path: Path, inputs: Iterable[str]) -> None:
    if path.exists() and any(os.path.exists(read) and path.samefile(read) for read in inputs):
        raise refuse(
            path, "", "this file is an input, and a result would replace it; write elsewhere"
        )


def check_replaceable(path: Path, inputs: Iterable[str] = (), kind: str = "") -> None:
    """Refuse to write where an input lies, or anything that rvsim did not write."""
    check_not_input(path, inputs)
    if os.path.lexists(path) and not is_ours(path, kind):
        cause = "a result would replace this, and rvsim did not write it (or it has been changed)"
        raise refuse(path, "", f"{cause}; move it away, or write elsewhere")
