"""Every use of Ray's private names. They are why `pyproject.toml` bounds Ray's version."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


@cache
def patch() -> None:
    """Correct two behaviours for which Ray has no setting."""
    from ray._private import worker
    from ray._raylet import AuthenticationTokenLoader, Config  # type: ignore[attr-defined]

    show, ensure_token = worker.print_to_stdstream, worker.ensure_token_if_auth_enabled

    def show_on_stderr(data: dict[str, Any], ignore_prefix: bool) -> None:
        # Ray prints its news of lost nodes on standard output, among our results.
        # That rvsim has ended an actor in mid-call, after Ctrl-C, is no news.
        lines = [line for line in data["lines"] if "killed by `ray.kill`" not in line]
        show(data | {"is_err": True, "lines": lines}, ignore_prefix)

    def ensure_current_token(*arguments: Any, **keywords: Any) -> None:
        # Ray caches its settings and token for the life of the process. Each `ray.init`, ours or
        # the caller's, must read them from the environment as it is then.
        Config.initialize("")
        AuthenticationTokenLoader.instance().reset_cache()
        ensure_token(*arguments, **keywords)

    worker.print_to_stdstream = show_on_stderr
    worker.ensure_token_if_auth_enabled = ensure_current_token


@contextmanager
def loopback_only() -> Iterator[None]:
    """Make a `ray.init` within the block bind to loopback, whenever Ray was imported."""
    from ray._private import ray_constants

    before, ray_constants.ENABLE_RAY_CLUSTER = ray_constants.ENABLE_RAY_CLUSTER, False
    try:
        yield
    finally:
        ray_constants.ENABLE_RAY_CLUSTER = before


def end_head_by_sigkill() -> None:
    """Make `ray.shutdown` skip SIGTERM, which our head's processes block, and the wait after it."""
    from ray._private import worker

    node: Any = worker._global_node
    kill = node.kill_all_processes
    node.kill_all_processes = lambda **how: kill(**how | {"allow_graceful": False, "wait": True})


def has_local_node() -> bool:
    """Return whether a Ray node runs on this machine."""
    from ray._private.services import find_node_ids

    return bool(find_node_ids())


def publish(key: str, count: int) -> None:
    """Put a number in the cluster's key-value store."""
    from ray.experimental import internal_kv

    internal_kv._internal_kv_put(key, str(count))


def published(key: str) -> int:
    from ray.experimental import internal_kv

    return int(internal_kv._internal_kv_get(key) or 0)


def withdraw(key: str) -> None:
    from ray.experimental import internal_kv

    internal_kv._internal_kv_del(key)
