"""A real Ray head and two worker nodes, on loopback.

    python deploy/local_cluster.py start DIR && . DIR/env
    rvsim plan ieee118 --address "$RVSIM_CLUSTER"
    python deploy/local_cluster.py stop DIR

It ends only its own processes, by their ids. Keep DIR short: Ray's sockets go in it.
"""

import argparse
import json
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

from rvsim_actors.session import head_environment

_START_SECONDS = 180


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def start_node(folder: Path, name: str, environment: dict[str, str], *flags: str) -> None:
    """Start one node, note its process id, and wait until it is up."""
    command = [str(Path(sys.executable).with_name("ray")), "start", "--block", *flags]
    command += ["--node-ip-address=127.0.0.1", "--object-store-memory=300000000"]
    command += ["--min-worker-port=0", "--max-worker-port=0", "--dashboard-agent-listen-port=0"]
    log = folder / f"{name}.log"
    with log.open("w") as output:
        node = psutil.Popen(
            command,
            cwd=folder,
            env=os.environ | environment | {"PYTHONUNBUFFERED": "1"},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    (folder / f"{name}.pid").write_text(json.dumps([node.pid, node.create_time()]))
    deadline = time.monotonic() + _START_SECONDS
    while "Ray runtime started" not in log.read_text():
        if node.poll() is not None or time.monotonic() > deadline:
            raise SystemExit(f"{name} did not start:\n{log.read_text()}")
        time.sleep(0.2)


def node_processes(folder: Path, name: str) -> list[psutil.Process]:
    """The start time tells our process from a later one with the same id."""
    pid, started = json.loads((folder / f"{name}.pid").read_text())
    with suppress(psutil.NoSuchProcess):
        if abs((node := psutil.Process(pid)).create_time() - started) < 2:
            return [node, *node.children(recursive=True)]
    return []


def stop_node(folder: Path, name: str) -> None:
    for process in node_processes(folder, name):
        with suppress(psutil.NoSuchProcess):
            process.kill()
    (folder / f"{name}.pid").unlink()


def stop(folder: Path) -> None:
    for file in sorted(folder.glob("*.pid"), reverse=True):
        stop_node(folder, file.stem)


def start(folder: Path) -> dict[str, str]:
    """Returns the nodes' environment, with the cluster's address as RVSIM_CLUSTER."""
    if any(folder.glob("*.pid")):
        raise SystemExit(f"{folder} has a cluster already; stop it first")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    port = _free_port()
    environment = head_environment(folder / "home") | {"RVSIM_CLUSTER": f"127.0.0.1:{port}"}
    head = ["--head", f"--port={port}", f"--ray-client-server-port={_free_port()}"]
    head += ["--num-cpus=0", "--include-dashboard=false", f"--temp-dir={folder}"]
    try:
        start_node(folder, "head", environment, *head)
        for name in ("worker-1", "worker-2"):
            start_node(folder, name, environment, f"--address=127.0.0.1:{port}", "--num-cpus=1")
    except BaseException:
        stop(folder)
        raise
    (folder / "env").touch(0o600)
    shared = ("RVSIM_CLUSTER", "RAY_AUTH_MODE", "RAY_AUTH_TOKEN")
    (folder / "env").write_text("".join(f"export {name}={environment[name]}\n" for name in shared))
    return environment


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("action", choices=["start", "stop"])
    parser.add_argument("folder", type=lambda text: Path(text).resolve())
    arguments = parser.parse_args()
    if arguments.action == "start":
        print(start(arguments.folder)["RVSIM_CLUSTER"])
    else:
        stop(arguments.folder)
