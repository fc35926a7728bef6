"""A real Ray head and two worker nodes on loopback, until Ctrl-C or SIGTERM.

    python deploy/local_cluster.py DIR

Once it is up, it prints its address. `. DIR/env` then gives a shell its token and RVSIM_CLUSTER.
It ends only its own processes, by their ids. Keep DIR short: Ray's sockets go in it.
"""

import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from rvsim_actors.session import head_environment

_WORKER_NODES = 2
_OBJECT_STORE_BYTES = 400 * 2**20


def serve(folder: Path) -> None:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    os.environ.update(head_environment(folder / "home"), RAY_TMPDIR=str(folder))
    # Only now may Ray be imported. `ray start` will not join a node that is held to loopback.
    from ray.cluster_utils import Cluster

    cluster = Cluster()
    cluster.add_node(num_cpus=0, include_dashboard=False, object_store_memory=_OBJECT_STORE_BYTES)
    for number in range(1, _WORKER_NODES + 1):
        node = cluster.add_node(num_cpus=1, object_store_memory=_OBJECT_STORE_BYTES)
        (folder / f"worker-{number}.pid").write_text(
            str(node.all_processes["raylet"][0].process.pid)
        )
    shared = {name: os.environ[name] for name in ("RAY_AUTH_MODE", "RAY_AUTH_TOKEN")}
    shared["RVSIM_CLUSTER"] = cluster.address
    (folder / "env").touch(0o600)
    (folder / "env").write_text("".join(f"export {name}={text}\n" for name, text in shared.items()))
    print(cluster.address, flush=True)
    while True:
        signal.pause()


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            serve(Path(sys.argv[1]).resolve())
    finally:
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                process.kill()
