"""A real head and two worker nodes. It takes minutes, so only `.ci/run` calls it."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import psutil
import pytest

import rvsim as package
from deploy import local_cluster
from rvsim.methods.registry import OPTIMISERS
from tests.commands import RVSIM, rvsim
from tests.studies import SMALL_TOML, rows


class Cluster:
    def __init__(self, folder):
        self.folder, self.nodes = folder, local_cluster.start(folder)
        self.address = self.nodes["RVSIM_CLUSTER"]
        self.env = os.environ | {
            name: self.nodes[name] for name in ("RAY_AUTH_MODE", "RAY_AUTH_TOKEN")
        }

    def busy(self, name):
        return any(p.name().startswith("ray::_run") for p in self.processes(name))

    def processes(self, name):
        return [p for p in local_cluster.node_processes(self.folder, name) if p.is_running()]

    def refusal(self, folder, address=None, **environment):
        words = ("plan", "ieee9", "--address", address or self.address)
        return rvsim(*words, cwd=folder, env=self.env | environment, status=1).stderr


@pytest.fixture(scope="module")
def cluster():
    folder = Path(tempfile.mkdtemp(prefix="rv", dir="/tmp"))
    try:
        yield Cluster(folder)
    finally:
        local_cluster.stop(folder)
        shutil.rmtree(folder, ignore_errors=True)


def test_it_listens_on_loopback_only(cluster):
    pids = {p.pid for name in ("head", "worker-1", "worker-2") for p in cluster.processes(name)}
    hosts = {s.laddr.ip for s in psutil.net_connections() if s.pid in pids}
    assert hosts
    assert hosts <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


@pytest.mark.parametrize("method", OPTIMISERS)
def test_every_method_gives_the_local_schedule(cluster, tmp_path, method):
    (tmp_path / "s.toml").write_text(SMALL_TOML + "[method.linear-lp]\nsubsystems = 2\n")
    words = ("plan", "s.toml", "--method", method, "--out")
    rvsim(*words, "there", "--address", cluster.address, cwd=tmp_path, env=cluster.env)
    rvsim(*words, "here", "--runtime", "local", cwd=tmp_path)
    assert rows(tmp_path / "there/schedule.csv") == rows(tmp_path / "here/schedule.csv")


def test_a_wrong_token_and_a_port_that_is_not_rays_are_clear_errors(cluster, tmp_path):
    assert "token" in cluster.refusal(tmp_path, RAY_AUTH_TOKEN="0" * 64)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        assert "cannot join" in cluster.refusal(tmp_path, f"127.0.0.1:{silent.getsockname()[1]}")


def test_another_version_of_ray_is_a_clear_error(cluster, tmp_path):
    program = "import ray; ray.__version__ = '2.0.0'; from rvsim_services.cli import main; main()"
    command = [
        Path(RVSIM).with_name("python"),
        "-c",
        program,
        "plan",
        "ieee9",
        "--address",
        cluster.address,
    ]
    environment = cluster.env | {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 1
    assert "2.0.0" in done.stderr
    assert "Traceback" not in done.stderr


def test_another_version_of_rvsim_is_a_clear_error(cluster, tmp_path):
    other = shutil.copytree(Path(package.__file__).parent, tmp_path / "other/rvsim")
    (other / "newer.py").write_text("NEWER = True\n")
    assert "install the same version" in cluster.refusal(tmp_path, PYTHONPATH=str(other.parent))


def test_losing_a_worker_node_midway_changes_nothing(cluster, tmp_path):
    words = ("plan", "ieee118", "--out")
    command = [RVSIM, *words, "there", "--address", cluster.address]
    with subprocess.Popen(command, cwd=tmp_path, env=cluster.env) as process:
        for name in ("worker-1", "worker-2"):
            while not cluster.busy(name):
                assert process.poll() is None, f"{name} was given no work"
                time.sleep(0.02)
        local_cluster.stop_node(cluster.folder, "worker-2")
        assert process.poll() is None
        assert process.wait(600) == 0
    rvsim(*words, "here", "--runtime", "local", cwd=tmp_path)
    assert rows(tmp_path / "there/schedule.csv") == rows(tmp_path / "here/schedule.csv")
