"""The server as a whole: runs, standard services, security, limits, logs and metrics."""

import json
import signal
import socket
import time
from importlib.resources import files

import grpc
import pytest
import trustme
from google.protobuf.descriptor_pool import DescriptorPool
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from rvsim.errors import InputError
from rvsim_api import pb
from rvsim_services.server.security import checked_access
from tests.commands import rvsim
from tests.service.serving import Server, rejected, stub, until, up, value

SERVICE = "rvsim_api.v1.GridService"
READ, OPERATE = "r" * 20, "o" * 20


def test_runs_are_isolated(server):
    a, other = server.new(), server.client()
    made = other.create_run("ieee14", settings=pb.RunSettings(days=2, start="2024-02-01"))
    assert (made.scenario, made.steps, made.settings.days) == ("ieee14", 48, 2)
    assert (made.settings.method, made.settings.start) == ("fixed", "2024-02-01")
    before = other.read()
    a.lease("*")
    a.operate(up("shunt:9"), command_id="1")
    a.step()
    assert other.read() == before
    assert other.operate(up("shunt:9", 2), command_id="1").accepted
    assert (value(a, "shunt:9"), value(other, "shunt:9")) == (5, 10)
    listed = [run.id for run in a.runs()]
    assert listed[0] == server.client().run().id and listed[-2:] == [a.run_id, other.run_id]


def test_a_scenario_is_uploaded_with_its_files(server, tmp_path):
    builtin = files("rvsim.inputs") / "builtin"
    (tmp_path / "grids").mkdir()
    (tmp_path / "grids/mine.m").write_bytes((builtin / "ward_hale.m").read_bytes())
    toml = (builtin / "ward-hale.toml").read_text().replace("ward_hale.m", "grids/mine.m")
    (tmp_path / "mine.toml").write_text(toml)
    uploaded, named = server.client(), server.client()
    uploaded.create_run(tmp_path / "mine.toml", ["grids/mine.m"])
    named.create_run("ward-hale")
    assert uploaded.read() == named.read()


def test_health_and_reflection(server):
    channel = server.client().channel
    for name in ("", SERVICE):
        answer = health_pb2_grpc.HealthStub(channel).Check(
            health_pb2.HealthCheckRequest(service=name)
        )
        assert answer.status == health_pb2.HealthCheckResponse.SERVING
    database = ProtoReflectionDescriptorDatabase(channel)
    assert SERVICE in database.get_services()
    step = DescriptorPool(database).FindServiceByName(SERVICE).methods_by_name["Step"]
    assert "finished" in step.output_type.fields_by_name


def test_calls_that_wait_hold_no_thread_and_are_limited(server):
    a = server.new(paused=True)
    request = pb.StepRequest(run_id=a.run_id, controller="a", points=["loss"], step=0)
    calls = [stub(a).Step.future(request) for _ in range(1000)]
    a.resume()
    assert {call.result().frame.step for call in calls} == {1}
    a.pause()
    request.step = 1
    calls = [stub(a).Step.future(request) for _ in range(1300)]
    assert until(lambda: [c for c in calls if c.done()])[0].code().name == "RESOURCE_EXHAUSTED"
    a.close()
    until(lambda: opens(server.beside(a)))


def test_a_burst_that_piles_up_unseen_is_refused_with_its_reason(tmp_path):
    with Server(tmp_path, "s.toml", "--max-rate", 10**6) as server:
        a = server.new(paused=True)
        request = pb.StepRequest(run_id=a.run_id, controller="a", points=["loss"], step=0)
        server.process.send_signal(signal.SIGSTOP)
        calls = [stub(a).Step.future(request) for _ in range(3500)]
        time.sleep(0.5)
        server.process.send_signal(signal.SIGCONT)
        until(lambda: sum(call.done() for call in calls) >= 3500 - 1280)
        assert {call.code().name for call in calls if call.done()} == {"RESOURCE_EXHAUSTED"}


def test_logs_and_metrics(server):
    counted = {
        "rvsim_refusals_total": {"reason": "out_of_range"},
        "rvsim_rejections_total": {"code": "NOT_FOUND"},
        "rvsim_solve_seconds_count": {"work": "flow"},
        "rvsim_hours_total": {},
    }
    a = server.beside(server.new(), 'é "x"')
    before = {name: server.metric(name, **labels) for name, labels in counted.items()}
    a.operate(up("shunt:9", 9))
    with rejected("NOT_FOUND"):
        a.read("nothing")
    a.step()
    for name, labels in counted.items():
        assert server.metric(name, **labels) == before[name] + 1, name
    (line,) = until(lambda: [e for e in server.logged("refused") if e["run"] == a.run_id])
    assert (line["controller"], line["reason"], line["level"]) == (
        'é "x"',
        "out_of_range",
        "warning",
    )


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "192.0.2.1", "localhost.example"])
def test_other_addresses_need_tls_and_tokens(tmp_path, host):
    """The check alone is called, so nothing is bound."""
    some = tmp_path / "file"
    for cert, key, tokens in ((None, None, None), (some, some, None), (None, None, some)):
        with pytest.raises(InputError, match="--insecure"):
            checked_access(f"{host}:1", None, cert, key, tokens, False)
    with pytest.raises(InputError, match="--insecure"):
        checked_access("1", f"{host}:2", None, None, None, False)
    assert str(checked_access(f"{host}:1", None, None, None, None, True).listen) == f"{host}:1"


def test_loopback_is_the_default_and_bad_security_files_are_explained(tmp_path):
    for text in ("5", ":5", "localhost:5", "[::1]:5", "127.0.0.9:5"):
        access = checked_access(text, text, None, None, None, False)
        assert access.listen.loopback and access.metrics.loopback
    path = tmp_path / "file"
    for text, cause in (
        ("", "no token"),
        ("operate short", "line 1"),
        (f"#\nadmin {READ}", "line 2"),
    ):
        path.write_text(text)
        with pytest.raises(InputError, match=cause):
            checked_access("5", None, None, None, path, False)
    with pytest.raises(InputError, match="PEM"):
        checked_access("5", None, path, path, None, False)


def test_bad_options_leave_no_run_behind(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for words, cause in (
            (["--listen", f"127.0.0.1:{taken.getsockname()[1]}"], "in use"),
            (["--listen", "127.0.0.1:0", "--speed", "nan"], "--speed"),
        ):
            assert (
                cause in rvsim("serve", *words, "--runtime", "local", cwd=tmp_path, status=2).stderr
            )
    assert not list(tmp_path.iterdir())


def test_tls_tokens_and_limits(tmp_path):
    authority = trustme.CA()
    issued = authority.issue_cert("127.0.0.1")
    issued.private_key_pem.write_to_path(tmp_path / "key.pem")
    issued.cert_chain_pems[0].write_to_path(tmp_path / "cert.pem")
    (tmp_path / "tokens").write_text(f"# ours\r\nread {READ}\r\noperate {OPERATE}\r\n", "utf-8-sig")
    secure = ["--tls-cert", "cert.pem", "--tls-key", "key.pem", "--tokens", "tokens"]
    limits = ["--max-runs", 2, "--max-streams", 2, "--max-rate", 20]
    with Server(tmp_path, "s.toml", *secure, *limits) as server:

        def client(token):
            return server.client(token=token, root_certificates=authority.cert_pem.bytes())

        with rejected("UNAVAILABLE"):
            server.client(token=OPERATE).read()  # no TLS
        for token in (None, "x" * 20):
            with rejected("UNAUTHENTICATED"):
                client(token).read()
            with rejected("UNAUTHENTICATED"):
                next(client(token).subscribe())
        reader, operator = client(READ), client(OPERATE)
        changing = "CreateRun PauseRun ResumeRun StopRun Register Unregister Step Lease Select"
        for name in [*changing.split(), "Operate", "SetInjections", "InjectFault"]:
            with rejected("PERMISSION_DENIED"):
                call, request = getattr(stub(reader), name), getattr(pb, f"{name}Request")()
                call(request, metadata=[("authorization", f"Bearer {READ}")])
        assert operator.operate(up("shunt:9")).accepted and value(reader, "shunt:9") == 5
        assert json.loads(reader.results()["summary.json"])["steps"] == 0

        client(OPERATE).create_run("ward-hale")
        with rejected("RESOURCE_EXHAUSTED", "2 runs"):
            client(OPERATE).create_run("ward-hale")

        streams = [operator.subscribe(), operator.subscribe()]
        assert all(next(stream).HasField("snapshot") for stream in streams)
        with rejected("RESOURCE_EXHAUSTED", "2 streams"):
            next(operator.subscribe())
        streams[0].cancel()
        until(lambda: opens(client(READ)))

        hasty = stub(client(READ)).ListRuns
        metadata = [("authorization", f"Bearer {READ}")]
        calls = [hasty.future(pb.ListRunsRequest(), metadata=metadata) for _ in range(300)]
        assert {call.code().name for call in calls} == {"OK", "RESOURCE_EXHAUSTED"}
        assert operator.step().closed.actions == 1
        assert OPERATE not in (tmp_path / "log.txt").read_text()


def opens(client):
    try:
        return next(client.subscribe()).HasField("snapshot")
    except grpc.RpcError:
        return False
