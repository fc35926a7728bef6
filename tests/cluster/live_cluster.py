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
from tests.cluster.losing import kill_node
from tests.commands import RVSIM, rvsim, still_running
from tests.studies import SMALL_TOML, rows

SCRIPT = Path(__file__).parents[2] / "deploy/local_cluster.py"
WORKERS = ("worker-1", "worker-2")


class Cluster:
    def __init__(self, folder, keeper):
        self.folder, self.keeper = folder, keeper
        self.address = keeper.stdout.readline().strip()
        assert self.address, "the cluster did not start"
        self.env = os.environ | dict(re.findall(r"export (\w+)=(.*)", (folder / "env").read_text()))

    def raylet(self, name):
        return psutil.Process(int((self.folder / f"{name}.pid").read_text()))

    def running(self, name, title):
        """How many of the node's processes are at this work."""
        count = 0
        for process in self.raylet(name).children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                count += process.name().startswith(title)
        return count

    def refusal(self, folder, address=None, **environment):
        words = ("plan", "ieee9", "--address", address or self.address)
        return rvsim(*words, cwd=folder, env=self.env | environment, status=1).stderr


def started():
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


@pytest.fixture(scope="module")
def cluster():
    yield from started()


@pytest.fixture
def own_cluster():
    yield from started()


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


def test_a_comparison_gives_the_local_table(cluster, tmp_path):
    (tmp_path / "s.toml").write_text(SMALL_TOML)
    words = ("compare", "s.toml", "--methods", "three-stage,linear-lp,fixed", "--out")
    rvsim(*words, "there", "--address", cluster.address, cwd=tmp_path, env=cluster.env)
    rvsim(*words, "here", "--runtime", "local", cwd=tmp_path)
    there, here = (rows(tmp_path / name / "compare.csv") for name in ("there", "here"))
    assert [row | {"seconds": 0} for row in there] == [row | {"seconds": 0} for row in here]


def test_python_moves_between_a_private_ray_and_the_cluster(cluster):
    program = f"""
import ray
from rvsim_actors.runtime import open_runtime
for address in (None, "{cluster.address}", None):
    with open_runtime("ray", address, 1):
        print(len(ray.nodes()))
"""
    command = [sys.executable, "-c", program]
    done = subprocess.run(command, env=cluster.env, capture_output=True, text=True, timeout=600)
    assert done.stdout.split() == ["1", "3", "1"], done.stderr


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


def test_losing_a_worker_node_midway_changes_nothing(own_cluster, tmp_path):
    cluster, words = own_cluster, ("plan", "pegase1354", "--variant", "paper", "--out")
    command = [RVSIM, *words, "there", "--address", cluster.address]
    with subprocess.Popen(command, cwd=tmp_path, env=cluster.env) as process:
        for name in WORKERS:
            while not cluster.running(name, "ray::_run"):
                assert process.poll() is None, f"{name} was given no work"
                time.sleep(0.02)
        actors_off_the_drivers_node = sum(cluster.running(name, "ray::_Host") for name in WORKERS)
        kill_node(cluster.raylet("worker-2"))
        assert process.poll() is None
        assert process.wait(600) == 0
    assert actors_off_the_drivers_node == 0
    rvsim(*words, "here", "--runtime", "local", cwd=tmp_path)
    assert rows(tmp_path / "there/schedule.csv") == rows(tmp_path / "here/schedule.csv")


def test_subsystems_are_dealt_out_evenly_and_outlive_their_node(own_cluster, tmp_path):
    scenario = tmp_path / "s.toml"
    scenario.write_text(SMALL_TOML + "[method.linear-lp]\nsubsystems = 4\n")
    words = (own_cluster.address, own_cluster.raylet("worker-2").pid, scenario, tmp_path / "there")
    command = [sys.executable, "-m", "tests.cluster.losing", *map(str, words)]
    done = subprocess.run(command, env=own_cluster.env, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert done.stdout == "2\n"  # the actors that were lost, and none of Ray's own news
    here = ("--method", "linear-lp", "--runtime", "local", "--out", "here")
    rvsim("plan", scenario, *here, cwd=tmp_path)
    assert rows(tmp_path / "there/schedule.csv") == rows(tmp_path / "here/schedule.csv")
