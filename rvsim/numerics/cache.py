"""Where compiled kernels are kept on disk, and the notice that a first run compiles."""

import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path

FOLDER_VARIABLE = "RVSIM_CACHE_DIR"
_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(rb"^from rvsim\.numerics\.(\w+) import", re.MULTILINE)


def folders() -> Iterator[Path]:
    """The folders that kernels are read from, in order. They are written to the first writable."""
    if chosen := os.environ.get(FOLDER_VARIABLE):
        yield Path(chosen)
        return
    yield _PACKAGE / "__pycache__" / "kernels"
    with suppress(RuntimeError):  # a user with no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rvsim"
    if hasattr(os, "getuid"):
        # Loading a kernel runs its code, so a folder that others can write is never used.
        private = Path(tempfile.gettempdir()) / f"rvsim-kernels-{os.getuid()}"
        with suppress(OSError):
            private.mkdir(0o700, exist_ok=True)
            status = private.lstat()
            if status.st_uid == os.getuid() and not status.st_mode & 0o022:
                yield private


def writable_folder() -> Path | None:
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@cache
def source_digest(path: Path) -> str:
    """A hash of a module's text and of every module of this package that it imports from.

    The first answer is kept, so it must be asked for when the module is imported, and not before.
    """
    text = path.read_bytes()
    imported = (source_digest(_PACKAGE / f"{name.decode()}.py") for name in _IMPORT.findall(text))
    return hashlib.sha256(text + "".join(imported).encode()).hexdigest()[:16]


@cache
def announce_compiling() -> None:
    """Say, once in a process, why the run pauses."""
    kept = "this happens once" if writable_folder() else f"set {FOLDER_VARIABLE} to keep them"
    print(f"note: compiling the numerical kernels; {kept}", file=sys.stderr, flush=True)


def announce_if_first_run() -> None:
    """Give the notice on behalf of workers, whose output the user does not see."""
    module = import_module("rvsim.numerics.power_flow")
    pattern = f"{module.__name__}.*-{source_digest(Path(str(module.__file__)))}-*"
    if not any(any(folder.glob(pattern)) for folder in folders()):
        announce_compiling()
