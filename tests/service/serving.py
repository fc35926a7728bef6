"""A real `rvsim serve` process on loopback, and the small scenario that most tests play."""

import csv
import io
import json
import signal
import subprocess
import time
import urllib.request
from contextlib import contextmanager

import grpc
import pytest
from prometheus_client.parser import text_string_to_metric_families

from rvsim_api import Client, pb
from rvsim_api.v1.rvsim_pb2_grpc import GridServiceStub
from tests.commands import RVSIM

PER_DAY = 3
DEVICES = ("tap:4-7", "tap:5-6", "shunt:9", "shunt:14")


def scenario(factors=(0.7, 0.85, 1.0, 0.8), count="operations", more=""):
    """IEEE 14, with a day of as many hours as there are factors."""
    return f"""
[grid]
source = "matpower:case14"
vm_pu = [0.94, 1.1]

[[taps]]
branches = ["4-7", "5-6"]
ratio = {{ min = 0.9, max = 1.1, step = 0.025, initial = 1.0 }}

[[shunts]]
buses = [9]
mvar = {{ min = 0, max = 20, step = 5, initial = 0 }}

[[shunts]]
buses = [14]
mvar = {{ min = 0, max = 20, step = 5, initial = 0 }}
min_interval_minutes = 20

[budget]
per_day = {PER_DAY}
count = "{count}"

[load]
factors = {list(factors)}
{more}
"""


class Server:
    def __init__(self, folder, *words, runtime="local"):
        self.folder, self.out, self._clients = folder, folder / "out", []
        if not (folder / "s.toml").exists():
            (folder / "s.toml").write_text(scenario())
        common = ["--listen", "127.0.0.1:0", "--out", "out", "--runtime", runtime]
        with (folder / "log.txt").open("w") as log:
            self.process = subprocess.Popen(
                [RVSIM, "serve", *common, *map(str, words)],
                cwd=folder,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
            )
        for line in self.process.stdout:
            if line.startswith("metrics on "):
                self._metrics = line.split()[-1]
            if line.startswith("control room at "):
                self.page_url = line.split()[-1]
            if line.startswith("listening on "):
                self.address = line.split()[-1]
                return
        raise AssertionError((folder / "log.txt").read_text())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        for client in self._clients:
            client.close()
        self.process.stdout.close()
        assert "Traceback" not in (self.folder / "log.txt").read_text()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def terminate(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(120) == 0

    def client(self, name="a", run_id="", **access):
        self._clients.append(Client(self.address, name, run_id, **access))
        return self._clients[-1]

    def new(self, toml=None, files=None, paused=False, **settings):
        """Controller "a" of a new run."""
        settings.setdefault("step_timeout_seconds", 1e6)  # a run that a test has left stays still
        client, upload = self.client(), pb.Upload(toml=toml or scenario(), files=files)
        request = pb.CreateRunRequest(upload=upload, settings=settings, paused=paused)
        client.run_id = stub(client).CreateRun(request).run.id
        return client

    def beside(self, client, name="b"):
        return self.client(name, client.run_id)

    def logged(self, event):
        lines = (self.folder / "log.txt").read_text().split("\n")[:-1]
        return [line for line in map(json.loads, lines) if line["event"] == event]

    def metric(self, name, **labels):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(self._metrics) as page:
            families = text_string_to_metric_families(page.read().decode())
        samples = (sample for family in families for sample in family.samples)
        (found,) = (s.value for s in samples if s.name == name and s.labels == labels)
        return found


def stub(client):
    return GridServiceStub(client.channel)


def values(frame):
    return {m.id: m.value for m in frame.measurements}


def value(client, point):
    (measured,) = client.read(point).measurements
    return measured.value


def up(control, steps=1):
    return pb.Command(control=control, raise_steps=steps)


def down(control, steps=1):
    return pb.Command(control=control, lower_steps=steps)


def to(control, wanted):
    return pb.Command(control=control, set_value=wanted)


def reasons(answer):
    return [
        pb.RefusalReason.Name(r.reason).removeprefix("REFUSAL_REASON_") for r in answer.refusals
    ]


def table(data):
    return list(csv.DictReader(io.StringIO(data.decode())))


def until(condition):
    """Wait for something that must come, however busy the machine is."""
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


@contextmanager
def rejected(code, words=""):
    with pytest.raises(grpc.RpcError) as caught:
        yield
    assert caught.value.code().name == code, caught.value.details()
    assert words in caught.value.details()
