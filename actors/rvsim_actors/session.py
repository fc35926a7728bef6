"""Starting Ray, or joining a cluster. Nothing may import Ray before this has run."""

import atexit
import logging
import os
import secrets
import signal
import site
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
_OBJECT_STORE_BYTES = 512 * 2**20
_MOST_DEFAULT_WORKERS = 8


def head_environment(home: Path) -> dict[str, str]:
    """The environment of every Ray node that we start.

    A head asks three cloud metadata addresses where it is, even with usage statistics off, unless
    it finds a bootstrap file in its home folder. So it gets a home of its own that has one.
    """
    home.mkdir(parents=True, exist_ok=True)
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        **_QUIET,
        **_ONE_THREAD,
        **_LOOPBACK,
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),  # packages under the real home stay importable
        "RAY_task_events_report_interval_ms": "0",  # no dashboard reads them
        "RAY_enable_metrics_collection": "0",
        # MUMPS frees and takes its work space at every iteration: glibc is to keep it meanwhile.
        "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
        "MALLOC_TRIM_THRESHOLD_": str(256 * 2**20),
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
    }


@contextmanager
def _environment(values: dict[str, str]) -> Iterator[None]:
    """Ray's processes inherit these; the caller gets its own home back."""
    home = os.environ.get("HOME")
    os.environ.update(values)
    try:
        yield
    finally:
        os.environ.pop("HOME", None)
        os.environ.update({} if home is None else {"HOME": home})


def default_workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_DEFAULT_WORKERS)


def connect(address: str | None = None, workers: int | None = None) -> None:
    """Make sure that Ray is up, until this process ends. Call it first from the main thread."""
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        return
    handler = signal.getsignal(signal.SIGTERM)
    if address is None:
        _start(workers or default_workers())
    else:
        from rvsim_actors.joining import join

        os.environ.update(_QUIET)
        join(address, _LOOPBACK)
    _keep_standard_output_clear()
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler)  # Ray has put in its own


def _keep_standard_output_clear() -> None:
    """Ray prints its news of lost nodes among our results, and has no setting against it."""
    from ray._private import worker

    show = worker.print_to_stdstream
    worker.print_to_stdstream = lambda data, ignore_prefix: show(
        data | {"is_err": True}, ignore_prefix
    )


def _start(workers: int) -> None:
    # Ray's socket paths go in here, and may have 107 bytes in all.
    short = len(tempfile.gettempdir()) < 24
    folder = Path(tempfile.mkdtemp(prefix="rvsim-", dir=None if short else "/tmp"))
    command = [sys.executable, "-m", "rvsim_actors.janitor", str(folder)]
    janitor = subprocess.Popen(command, stdin=subprocess.PIPE, text=True, start_new_session=True)
    with _environment(head_environment(folder / "home")):
        import ray
        from ray._private import ray_constants

        ray_constants.ENABLE_RAY_CLUSTER = False  # in case the caller imported Ray before us
        atexit.register(_stop, janitor, folder)
        ray.init(
            address="local",
            num_cpus=workers,
            num_gpus=0,
            object_store_memory=_OBJECT_STORE_BYTES,
            include_dashboard=False,
            logging_level=logging.ERROR,
            log_to_driver=False,
            _temp_dir=str(folder),
        )
    _hand_over(janitor)


def _hand_over(janitor: "subprocess.Popen[str]") -> None:
    """Tell the janitor of the agents and workers: the children of our child, the raylet."""
    for child in psutil.Process().children():
        with suppress(psutil.Error, BrokenPipeError):
            if child.name() == "raylet":
                pids = (process.pid for process in child.children(recursive=True))
                print(*pids, sep="\n", file=janitor.stdin, flush=True)


def _stop(janitor: "subprocess.Popen[str]", folder: Path) -> None:
    import ray

    _hand_over(janitor)
    # The autoscaler has nothing to save, yet Ray waits a second for it before killing it.
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            command = " ".join(child.cmdline())
            if "ray/autoscaler/" in command and str(folder) in command:
                child.kill()
    ray.shutdown()
    janitor.communicate()
