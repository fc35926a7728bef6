"""The gRPC service on IEEE 118, as a real process on loopback.

`python -m benchmarks.bench_service [ray|local [confirmation|lock-step|lateness|fan-out]]`
"""

import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from grpc_health.v1 import health_pb2, health_pb2_grpc

from benchmarks.harness import report
from benchmarks.peers import runpp_seconds
from rvsim.inputs.scenario import load_study
from rvsim_api import Client, pb
from tests.service.serving import Server

TICK_SECONDS = 0.1


def timed(call: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    call(*arguments)
    return time.perf_counter() - start


def set_point(k: int) -> pb.Command:
    return pb.Command(control="vm:10", set_value=1.04 + 0.005 * (k % 2))


def confirmation(client: Client) -> None:
    """The empty call is the standard health check. The two take turns, in blocks."""
    check = health_pb2_grpc.HealthStub(client.channel).Check

    def operate(k: int) -> None:
        assert client.operate(set_point(k)).accepted

    empty, commands = [], []
    for _ in range(21):
        empty += [timed(check, health_pb2.HealthCheckRequest()) for _ in range(100)]
        commands += [timed(operate, k) for k in range(100)]
    empty_ms, command_ms = (1e3 * np.percentile(x[100:], [50, 99]) for x in (empty, commands))
    report(
        "Command to confirmation over an empty call, p99",
        command_ms[1] / empty_ms[1],
        f"{command_ms[1]:.3g} ms against {empty_ms[1]:.3g} ms; "
        f"medians {command_ms[0]:.3g} and {empty_ms[0]:.3g} ms",
        at_most=20,
    )


def lock_step(client: Client, peer_seconds: float) -> None:
    """Each Step returns every point."""

    def hours(commanding: bool, count: int = 480) -> None:
        for k in range(count):
            assert not commanding or client.operate(set_point(k)).accepted
            client.step()

    hours(True, 48)  # a warm-up, as the peer has
    for what, commanding in (("only stepping", False), ("with a command every hour", True)):
        ours_seconds = timed(hours, commanding) / 480
        report(
            f"Lock-step hours a second, {what}, times a loop over `runpp`",
            peer_seconds / ours_seconds,
            f"{1 / ours_seconds:.0f} against {1 / peer_seconds:.1f}",
            at_least=5,
        )


def arrivals(stream) -> dict[int, float]:
    return {item.changes.revision: time.perf_counter() for item in stream}


def real_time(server: Server, subscribers: int, days: int) -> tuple[pb.Run, list[dict[int, float]]]:
    """Each subscriber has a connection of its own, and takes every point."""
    owner = server.client()
    owner.create_run("ieee118", (), pb.RunSettings(days=days, speed=3600 / TICK_SECONDS), True)
    streams = [server.beside(owner).subscribe() for _ in range(subscribers)]
    for stream in streams:
        next(stream), next(stream)
    with ThreadPoolExecutor(subscribers) as pool:
        followed = pool.map(arrivals, streams)
        owner.resume()
        seen = list(followed)
    return owner.run(), seen


def fan_out(server: Server) -> None:
    run, seen = real_time(server, 100, days=5)
    lost = sum(len(set(range(2, run.steps + 1)) - set(times)) for times in seen)
    slowest = min((run.steps - 2) / (times[run.steps] - times[2]) for times in seen)
    detail = f"of {100 * (run.steps - 1):,}; the slowest got {slowest:.2f} hours a second"
    report("Frames lost, 100 subscribers at 10 hours a second", lost, detail, at_most=0)


def lateness(server: Server) -> None:
    run, _ = real_time(server, 1, days=10)
    percent = 100 * run.lateness_p99_seconds / TICK_SECONDS
    detail = f"{run.steps} ticks, {run.overruns} overruns"
    report("Lateness of a 100 ms tick, p99, per cent", percent, detail, at_most=5)


def main(runtime: str = "ray", only: str = "") -> None:
    peer_seconds = runpp_seconds("case118", load_study("ieee118").profile.actual[:, 0].tolist(), 3)
    words = ("ieee118", "--days", 100, "--max-rate", 10**6)
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(Path(folder), *words, runtime=runtime) as server,
    ):
        parts = {
            "confirmation": lambda: confirmation(server.client()),
            "lock-step": lambda: lock_step(server.client(), peer_seconds),
            "lateness": lambda: lateness(server),
            "fan-out": lambda: fan_out(server),
        }
        for name in [only] if only else parts:
            parts[name]()
        server.terminate()


if __name__ == "__main__":
    main(*sys.argv[1:])
