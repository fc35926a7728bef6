"""Clients as they are set up in the field: behind a proxy, with keepalive, in single precision."""

import json
import socket
import sys
import time

import grpc
import numpy as np
import pytest

from rvsim_api import Client, pb
from rvsim_api.client import _is_local
from rvsim_api.v1.rvsim_pb2_grpc import GridServiceStub
from rvsim_services.server import monitoring
from tests.service.serving import Server, reasons, rejected, to, up, value


def test_a_loopback_call_does_not_go_to_the_proxy(server, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        for name in ("no_proxy", "NO_PROXY", "no_grpc_proxy", "grpc_proxy", "https_proxy"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{proxy.getsockname()[1]}")
        for address in (server.address, f"ipv4:{server.address}"):
            with Client(address) as client:
                assert client.wait(30).id == "run-1"
        proxy.setblocking(False)
        with pytest.raises(BlockingIOError):
            proxy.accept()


def test_only_this_machine_is_reached_without_the_proxy():
    for address in ("LocalHost:5", "127.9.0.1:5", "[::1]:5", "dns:///localhost:5", "ipv6:[::1]:5"):
        assert _is_local(address), address
    for address in ("grid.example:5", "192.0.2.1:5", "localhost.example:5", "notlocalhost:5"):
        assert not _is_local(address), address


def test_a_client_with_keepalive_keeps_its_stream(server):
    a = server.new()
    options = {
        "grpc.keepalive_time_ms": 1000,
        "grpc.keepalive_permit_without_calls": 1,
        "grpc.http2.max_pings_without_data": 0,
        "grpc.enable_http_proxy": 0,
    }
    with grpc.insecure_channel(server.address, list(options.items())) as channel:
        stream = GridServiceStub(channel).Subscribe(pb.SubscribeRequest(run_id=a.run_id))
        next(stream), next(stream)
        time.sleep(4)  # gRPC's default would hang up at the third ping
        revision = a.operate(up("shunt:9")).revision
        assert next(stream).changes.revision == revision


def test_a_limit_in_single_precision_is_that_limit(server):
    a = server.new()
    for control, limit in (("vm:2", 0.94), ("vm:2", 1.1), ("tap:4-7", 0.9), ("tap:4-7", 1.1)):
        assert a.operate(to(control, float(np.float32(limit)))).accepted
        assert value(a, control) == pytest.approx(limit, abs=1e-12)
    beyond = a.operate(to("vm:2", 0.9399997))
    assert reasons(beyond) == ["OUT_OF_RANGE"]
    assert beyond.refusals[0].detail == "0.9399997 is not from 0.94 to 1.1"
    with rejected("INVALID_ARGUMENT", "from 0 to under 60, not 60"):
        a.operate(up("shunt:9"), minute=60)


def test_every_labelled_series_starts_at_zero(tmp_path):
    with Server(tmp_path, "s.toml", "--metrics", 0) as server:
        for name in pb.RefusalReason.keys()[1:]:
            reason = name.removeprefix("REFUSAL_REASON_").lower()
            assert server.metric("rvsim_refusals_total", reason=reason) == 0
        assert server.metric("rvsim_rejections_total", code="NOT_FOUND") == 0
        assert server.metric("rvsim_restarts_total", part="three-stage") == 0
        assert server.metric("rvsim_solve_seconds_count", work="advice") == 0


def test_a_printed_note_is_a_line_of_the_json_log(capfd):
    with monitoring.json_logs():
        print("note: compiling", file=sys.stderr, flush=True)
    assert json.loads(capfd.readouterr().err)["text"] == "note: compiling"
