"""A real head and two worker nodes. It takes minutes, so only `.ci/run` calls it."""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

import rvsim as package
from rvsim.methods.registry import OPTIMISERS
from tests.commands import RVSIM, rvsim, still_running
from tests.studies import SMALL_TOML, rows

SCRIPT = Path(__file__).parents[2] / "deploy/local_cluster.py"


class Cluster:
    def __init__(self, folder, keeper):
        self.folder, self.keeper = folder, keeper
        self.address = keeper.stdout.readline().strip()
        assert self.address, "the cluster did not start"
        self.env = os.environ | dict(re.findall(r"export (\w+)=(.*)", (folder / "env").read_text()))

    def processes(self, name):
        raylet = psutil.Process(int((self.folder / f"{name}.pid").read_text()))
        return [raylet, *raylet.children(recursive=True)]

    def busy(self, name):
        with suppress(psutil.NoSuchProcess):
            return any(process.name().startswith("ray::_run") for process in self.processes(name))

    def refusal(self, folder, address=None, **environment):
        words = ("plan", "ieee9", "--address", address or self.address)
        return rvsim(*words, cwd=folder, env=self.env | environment, status=1).stderr


@pytest.fixture(scope="module")
def cluster():
    folder = Path(tempfile.mkdtemp(prefix="rv", dir="/tmp"))
    with psutil.Popen(
        [sys.executable, SCRIPT, folder], stdout=subprocess.PIPE, text=True
    ) as keeper:
        try:
            yield Cluster(folder, keeper)
        finally:
            family = keeper.children(recursive=True)
            keeper.terminate()
    shutil.rmtree(folder, ignore_errors=True)
    assert still_running(family, 10) == []


def test_it_listens_on_loopback_only(cluster):
    pids = {process.pid for process in cluster.keeper.children(recursive=True)}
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
        for victim in cluster.processes("worker-2"):
            with suppress(psutil.NoSuchProcess):
                victim.kill()
        assert process.poll() is None
        assert process.wait(600) == 0
    rvsim(*words, "here", "--runtime", "local", cwd=tmp_path)
    assert rows(tmp_path / "there/schedule.csv") == rows(tmp_path / "here/schedule.csv")
