"""A small client. rvsim.proto says what each call and field means."""

import ipaddress
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import grpc

from rvsim_api.v1 import rvsim_pb2 as pb
from rvsim_api.v1.rvsim_pb2_grpc import GridServiceStub

_CONNECT_SECONDS = 60


def _is_local(address: str) -> bool:
    """Whether a gRPC target names this machine, which a proxy could not reach."""
    host = re.sub(r"^(dns:(//[^/]*/)?|ipv[46]:/*)|:\d+$", "", address).strip("[]").lower()
    try:
        ip = ipaddress.ip_address(host)
    except ValueError:
        return f".{host}".rstrip(".").endswith(".localhost")
    return (getattr(ip, "ipv4_mapped", None) or ip).is_loopback or ip.is_unspecified


def channel_options(address: str) -> list[tuple[str, int]]:
    """Return the gRPC channel options that suit an rvsim server at this address."""
    return [
        ("grpc.max_receive_message_length", -1),  # a large grid's frames pass the usual 4 MiB
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", 1000),
        ("grpc.use_local_subchannel_pool", 1),  # a connection, and so a rate limit, of its own
        ("grpc.enable_http_proxy", int(not _is_local(address))),
    ]


class Client:
    """One controller of one run. A refusal is an answer; a failed call raises `grpc.RpcError`.

    `run_id` is empty for the server's first run. `root_certificates` (PEM) turns on TLS.
    """

    def __init__(
        self,
        address: str,
        controller: str = "controller",
        run_id: str = "",
        *,
        token: str | None = None,
        root_certificates: bytes | None = None,
    ) -> None:
        self.controller, self.run_id = controller, run_id
        self._metadata = [("authorization", f"Bearer {token}")] if token else []
        options = channel_options(address)
        if root_certificates is None:
            self.channel = grpc.insecure_channel(address, options)
        else:
            credentials = grpc.ssl_channel_credentials(root_certificates)
            self.channel = grpc.secure_channel(address, credentials, options)
        self._stub = GridServiceStub(self.channel)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.channel.close()

    def wait(self, seconds: float = _CONNECT_SECONDS) -> pb.Run:
        """Wait until the server answers, and return the run's status."""
        request = pb.GetRunRequest(run_id=self.run_id)
        return self._stub.GetRun(request, seconds, self._metadata, wait_for_ready=True).run

    def _call(self, name: str, /, **fields: Any) -> Any:
        kind = getattr(pb, f"{name}Request")
        own = {"run_id": self.run_id, "controller": self.controller}
        fields |= {
            key: value for key, value in own.items() if key in kind.DESCRIPTOR.fields_by_name
        }
        return getattr(self._stub, name)(kind(**fields), metadata=self._metadata)

    def create_run(
        self,
        scenario: str | Path,
        files: Iterable[str] = (),
        settings: pb.RunSettings | None = None,
        paused: bool = False,
    ) -> pb.Run:
        """Start a run and address it from now on. A `str` is a built-in name. A `Path` is
        uploaded, with the `files` that it names, relative to it."""
        source: dict[str, Any] = {"builtin": scenario}
        if isinstance(scenario, Path):
            contents = {name: (scenario.parent / name).read_bytes() for name in files}
            source = {"upload": pb.Upload(toml=scenario.read_text("utf-8-sig"), files=contents)}
        run = self._call("CreateRun", settings=settings, paused=paused, **source).run
        self.run_id = run.id
        return run

    def runs(self) -> list[pb.Run]:
        return list(self._call("ListRuns").runs)

    def run(self) -> pb.Run:
        return self._call("GetRun").run

    def pause(self) -> pb.Run:
        return self._call("PauseRun").run

    def resume(self) -> pb.Run:
        return self._call("ResumeRun").run

    def stop(self) -> pb.Run:
        return self._call("StopRun").run

    def results(self, *names: str) -> dict[str, bytes]:
        files: dict[str, bytes] = {}
        for piece in self._call("GetResults", names=names):
            files[piece.name] = files.get(piece.name, b"") + piece.data
        return files

    def points(self, *points: str) -> list[pb.Point]:
        return list(self._call("ListPoints", points=points).points)

    def topology(self) -> list[pb.Element]:
        return list(self._call("GetTopology").elements)

    def history(self, first_step: int = 0, after_entry: int = 0) -> pb.GetHistoryResponse:
        return self._call("GetHistory", first_step=first_step, after_entry=after_entry)

    def read(self, *points: str) -> pb.Frame:
        return self._call("Read", points=points).frame

    def subscribe(
        self,
        *points: str,
        dead_bands: Mapping[str, float] | None = None,
        after_revision: int | None = None,
    ) -> Iterator[pb.SubscribeResponse]:
        bands = [pb.DeadBand(points=key, width=width) for key, width in (dead_bands or {}).items()]
        return self._call(
            "Subscribe", points=points, dead_bands=bands, after_revision=after_revision
        )

    def forecast(self, by_bus: bool = False) -> list[pb.ForecastHour]:
        return list(self._call("GetForecast", by_bus=by_bus).hours)

    def advice(self, method: str) -> list[pb.AdvisedHour]:
        return list(self._call("GetAdvice", method=method).hours)

    def register(self, *points: str) -> pb.Frame:
        return self._call("Register", points=points).frame

    def unregister(self) -> None:
        self._call("Unregister")

    def step(self, *points: str, step: int | None = None) -> pb.StepResponse:
        return self._call("Step", points=points, step=step)

    def advance(self, minute: float, *points: str, step: int | None = None) -> pb.AdvanceResponse:
        """Wait until this minute of the open hour: in lock-step, for all registered controllers."""
        return self._call("Advance", minute=minute, points=points, step=step)

    def lease(self, *controls: str, seconds: float = 0) -> pb.LeaseResponse:
        """Take or renew a lease on the controls. With none, release the lease."""
        return self._call("Lease", controls=controls, seconds=seconds)

    def select(
        self, *commands: pb.Command, seconds: float = 0, minute: float = 0, step: int | None = None
    ) -> pb.SelectResponse:
        """Select commands before operating. With none, cancel all selections."""
        fields = {"seconds": seconds, "minute": minute, "step": step}
        return self._call("Select", commands=commands, cancel=not commands, **fields)

    def deselect(self, *controls: str) -> pb.SelectResponse:
        """Cancel the selections of these controls, or all selections."""
        return self._call("Select", cancel_controls=controls, cancel=not controls)

    def operate(
        self,
        *commands: pb.Command,
        selected: bool = False,
        expected_revision: int | None = None,
        minute: float = 0,
        step: int | None = None,
        command_id: str | None = None,
    ) -> pb.Receipt:
        """Apply the commands, all or none. With your own `command_id`, a retry is safe.

        With `step`, they are refused if their time has passed, and are never applied late.
        """
        fields = {"selected": selected, "expected_revision": expected_revision, "step": step}
        return self._change("Operate", command_id, commands=commands, minute=minute, **fields)

    def set_injections(
        self,
        *injections: pb.Injection,
        lasting: bool = False,
        minute: float = 0,
        step: int | None = None,
        command_id: str | None = None,
    ) -> pb.Receipt:
        fields = {"lasting": lasting, "minute": minute, "step": step}
        return self._change("SetInjections", command_id, injections=injections, **fields)

    def inject_fault(
        self,
        fault: pb.Fault,
        *,
        minute: float = 0,
        step: int | None = None,
        command_id: str | None = None,
    ) -> pb.Receipt:
        return self._change("InjectFault", command_id, fault=fault, minute=minute, step=step)

    def _change(self, name: str, command_id: str | None, /, **fields: Any) -> pb.Receipt:
        return self._call(name, command_id=command_id or uuid.uuid4().hex, **fields).receipt
