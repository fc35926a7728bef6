"""This process's connection to Ray: a private head, a joined cluster, or the caller's own."""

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
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from rvsim.errors import option, refuse
from rvsim.loop.runtime import default_workers
from rvsim.numerics import cache
from rvsim_actors import joining, private_ray

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
# Left to itself, Ray tries a wrong address for minutes.
_IMPATIENT = {
    "RAY_NUM_REDIS_GET_RETRIES": "1",
    "RAY_py_gcs_connect_timeout_s": "4",
    "RAY_gcs_rpc_server_connect_timeout_s": "2",
}
# By default Ray retries for ever a task that it kills for memory, whatever its `max_retries`.
_FEW_RETRIES = {"RAY_task_oom_retries": "2"}
_SET_BY_RAY = ("PYTHONBREAKPOINT", "RAY_CLIENT_MODE")
_OBJECT_STORE_BYTES = 512 * 2**20


def head_environment(home: Path) -> dict[str, str]:
    """Return the environment of every Ray node that rvsim starts.

    A head asks three cloud metadata addresses where it is, even with usage statistics off, unless
    it finds a bootstrap file in its home folder. So it gets a home of its own that has one.
    """
    home.mkdir(parents=True, exist_ok=True)
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    cache.announce_if_first_run()
    kernels = cache.writable_folder()  # found under the real home, so that workers share them
    return {
        **({cache.FOLDER_VARIABLE: str(kernels)} if kernels else {}),
        **_QUIET,
        **_ONE_THREAD,
        **_LOOPBACK,
        **_FEW_RETRIES,
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),  # packages under the real home stay importable
        "RAY_task_events_report_interval_ms": "0",  # no dashboard reads them
        "RAY_enable_metrics_collection": "0",
        # A method's memory travels every hour, and is quicker inline than by the object store.
        "RAY_max_direct_call_object_size": str(4 * 2**20),
        # MUMPS frees and takes its work space at every iteration: glibc is to keep it meanwhile.
        "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
        "MALLOC_TRIM_THRESHOLD_": str(256 * 2**20),
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
    }


@contextmanager
def _environment(values: dict[str, str]) -> Iterator[None]:
    """Set variables for Ray to read and its processes to inherit, then restore the caller's."""
    before = {name: os.environ.get(name) for name in (*values, *_SET_BY_RAY)}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@dataclass(frozen=True)
class _Connection:
    """A connection that rvsim made, and so may end."""

    identity: tuple[str, str] | None
    cpus: int | None  # of a private head; None on a joined cluster
    cleanup: ExitStack


_lock = threading.Lock()
_ours: _Connection | None = None
_users = 0


@contextmanager
def connected(address: str | None = None, workers: int | None = None) -> Iterator[None]:
    """Keep this process on the Ray that the arguments ask for, for the length of the block.

    Ray stays up afterwards for the next call. Enter the first block from the main thread.
    """
    global _users
    with _lock:
        _connect(address, workers or default_workers())
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1


def _identity() -> tuple[str, str] | None:
    """Return the node and job of the present connection, or None if Ray is not up."""
    if (ray := sys.modules.get("ray")) is None or not ray.is_initialized():
        return None
    return ray.get_runtime_context().get_node_id(), ray.get_runtime_context().get_job_id()


def _connect(address: str | None, cpus: int) -> None:
    global _ours
    if _ours and _ours.identity != _identity():  # the caller has shut it down
        _disconnect()
    if _identity():
        if address is not None and joining.is_present_cluster(address):
            return
        if address is None and (not _ours or (_ours.cpus and (_users or _ours.cpus >= cpus))):
            return
        if not _ours or _users:
            cause = f"this process is on the Ray cluster at {joining.present_address()}"
            advice = "wait for the run that uses it" if _ours else "call ray.shutdown() first"
            raise refuse("", option("address"), f"{cause}, and Ray allows one at a time; {advice}")
        _disconnect()
    with _sigterm_held_back(), ExitStack() as cleanup:
        if address is None:
            _start(cpus, cleanup)
        else:
            _join(address)
        _ours = _Connection(_identity(), None if address else cpus, cleanup.pop_all())
        atexit.unregister(_disconnect)
        atexit.register(_disconnect)  # after Ray's own handler, so that it runs before it


@contextmanager
def _sigterm_held_back() -> Iterator[None]:
    """Block SIGTERM, for good in the processes that start meanwhile, and keep our handler for it.

    systemd and `timeout` send it to Ray's processes too. If those ended first, each of our last
    calls to them would wait a minute. Ray itself does the same for Ctrl-C.
    """
    handler = signal.getsignal(signal.SIGTERM)
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    try:
        yield
    finally:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)  # Ray has put in its own
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _disconnect() -> None:
    global _ours
    ours, _ours = _ours, None
    if ours is not None:
        ours.cleanup.close()
        if ours.identity == _identity():
            sys.modules["ray"].shutdown()


def _import_ray() -> None:
    with _environment(_QUIET):
        private_ray.patch()


def _join(address: str) -> None:
    loopback = joining.reach(address).is_loopback
    defaults = {
        key: os.environ.get(key, value) for key, value in (_IMPATIENT | _FEW_RETRIES).items()
    }
    with _environment(_QUIET | defaults), ExitStack() as binding:
        _import_ray()
        if loopback:
            binding.enter_context(_environment(_LOOPBACK))
            binding.enter_context(private_ray.loopback_only())
        joining.join(address)


def _start(cpus: int, cleanup: ExitStack) -> None:
    # Ray's socket paths go in here, and may have 107 bytes in all.
    short = len(tempfile.gettempdir()) < 24
    folder = Path(tempfile.mkdtemp(prefix="rvsim-", dir=None if short else "/tmp"))
    command = [sys.executable, "-m", "rvsim_actors.janitor", str(folder)]
    janitor = subprocess.Popen(command, stdin=subprocess.PIPE, text=True, start_new_session=True)
    cleanup.callback(_stop, janitor, folder)
    _import_ray()
    import ray

    with _environment(head_environment(folder / "home")), private_ray.loopback_only():
        ray.init(
            address="local",
            num_cpus=cpus,
            num_gpus=0,
            object_store_memory=_OBJECT_STORE_BYTES,
            include_dashboard=False,
            logging_level=logging.ERROR,
            log_to_driver=False,
            _temp_dir=str(folder),
        )
    private_ray.end_head_by_sigkill()
    _hand_over(janitor, folder)


def _head_processes(folder: Path, program: str) -> list[psutil.Process]:
    """Return this process's children that run `program` for the head in `folder`."""
    found = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            command = " ".join(child.cmdline())
            if program in command and str(folder) in command:
                found.append(child)
    return found


def _hand_over(janitor: "subprocess.Popen[str]", folder: Path) -> None:
    """Tell the janitor of Ray's agents and workers, which are the raylet's children."""
    for raylet in _head_processes(folder, "raylet/raylet"):
        with suppress(psutil.Error, BrokenPipeError):
            pids = (process.pid for process in raylet.children(recursive=True))
            print(*pids, sep="\n", file=janitor.stdin, flush=True)


def _stop(janitor: "subprocess.Popen[str]", folder: Path) -> None:
    """End the private head, if the caller has not, and let the janitor clean up after it."""
    _hand_over(janitor, folder)
    if _head_processes(folder, "gcs_server"):
        sys.modules["ray"].shutdown()
    janitor.communicate()
