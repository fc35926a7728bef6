"""A caller who shuts Ray down, starts a Ray of their own, and has a token and threads set."""

import os
import socket
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
import threadpoolctl  # noqa: F401  (it sets a variable of its own on import)

from rvsim import api
from rvsim_actors import private_ray
from rvsim_actors.session import head_environment


def study(**where):
    return api.contingencies("matpower:case9", runtime="ray", workers=1, **where)


class Unbuildable:
    def __init__(self, context):
        raise KeyError("a slip")


os.environ.update(RAY_AUTH_TOKEN="the-callers", OMP_NUM_THREADS="3")
before = dict(os.environ)
study()
assert dict(os.environ) == before, set(os.environ.items()) ^ set(before.items())

import ray  # noqa: E402

with socket.socket() as unheard:
    unheard.bind(("127.0.0.1", 0))
    with pytest.raises(api.RvsimError, match="no Ray cluster can be reached"):
        study(address=f"127.0.0.1:{unheard.getsockname()[1]}")
ray.shutdown()
folder = Path(sys.argv[1])
with pytest.raises(api.RvsimError, match=r"Unbuildable failed: KeyError.*1 of 2 runs finished"):
    api.compare("ward-hale", [Unbuildable, "fixed"], out=folder, workers=1)
assert api.Run(folder / "fixed").summary["finished"]
ray.shutdown()

with TemporaryDirectory(dir="/tmp") as scratch:
    os.environ.update(head_environment(Path(scratch, "home")))  # with another token
    with private_ray.loopback_only():
        ray.init(address="local", num_cpus=1, include_dashboard=False, _temp_dir=scratch)
    node = ray.get_runtime_context().get_node_id()
    study(address=ray.get_runtime_context().gcs_address)
    with socket.create_server(("127.0.0.1", 0)) as other, pytest.raises(api.InputError) as refusal:
        study(address=f"127.0.0.1:{other.getsockname()[1]}")
    assert "ray.shutdown()" in str(refusal.value)
    assert ray.get_runtime_context().get_node_id() == node
    ray.shutdown(wait_for_processes=True)
print("done")
