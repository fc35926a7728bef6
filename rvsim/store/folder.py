"""A run's folder: the names of its files, its write lock, and when a new run may take it."""

import fcntl
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO

from rvsim.errors import call, option, refuse
from rvsim.ownership import check_not_input, check_replaceable, is_ours

STORE = "run.sqlite"
RUN_FILES = (
    "summary.json",
    "hours.csv",
    "schedule.csv",
    "ticks.csv",
    "commands.csv",
    "security.csv",
    "story.json",
    "report.html",
)
SHARED_PLOTLY = "report-plotly.js"
COMPARISON_FILES = (
    "compare.json",
    "compare.csv",
    "seeds.csv",
    "pairs.csv",
    "report.html",
    SHARED_PLOTLY,
)
# The shared script is no result: it stays for whichever pages use it.
RESULT_FILES = tuple(sorted({*RUN_FILES, *COMPARISON_FILES} - {SHARED_PLOTLY}))
_LOCK = ".lock"


def check_free(
    folder: Path, overwrite: bool, inputs: Sequence[str] = (), names: Iterable[str] = RUN_FILES
) -> None:
    """Refuse a folder in which writing `names` would lose something that is not meant to go."""
    if not next(place for place in (folder, *folder.parents) if place.exists()).is_dir():
        raise refuse(folder, option("out"), "this is a file, or inside one; name a folder")
    for name in names:
        check_replaceable(folder / name, inputs)
    earlier = _own_results(folder)
    for path in earlier:
        check_not_input(path, inputs)
    stored = (folder / STORE).exists()
    # Closing a live store's file would drop this process's SQLite locks on it.
    if stored and not has_writer(folder):
        check_replaceable(folder / STORE)
    if (stored or earlier) and not overwrite:
        cause = "it holds a run already; name another folder"
        cause += f", go on with {call('resume', folder)}" * stored
        raise refuse(
            folder, option("out"), f"{cause}, or replace it with {option('overwrite', True)}"
        )


def _own_results(folder: Path) -> list[Path]:
    return [folder / name for name in RESULT_FILES if is_ours(folder / name)]


def remove_results(folder: Path) -> None:
    for path in _own_results(folder):
        path.unlink()


def remove_run(folder: Path) -> None:
    """Remove the run that a folder holds, if any. Other files stay."""
    if (folder / STORE).exists():
        with locked(folder):
            remove_results(folder)
            for ending in ("", "-wal", "-shm"):
                (folder / f"{STORE}{ending}").unlink(missing_ok=True)


def has_writer(folder: Path) -> bool:
    try:
        with (folder / _LOCK).open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def locked(folder: Path) -> IO[str]:
    """Take the folder's write lock, which the kernel releases however its holder ends."""
    lock = (folder / _LOCK).open("a")
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        lock.close()
        cause = "another rvsim is writing to this folder; wait, or name another"
        if not isinstance(error, BlockingIOError):
            cause = (
                f"this file system has no locks ({error.strerror}); use a folder on a local disk"
            )
        raise refuse(folder, "", cause) from None
    return lock
