"""The IEC 104 and Modbus gateways on all of IEEE 118's points, as real processes on loopback."""

import struct
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.harness import report
from rvsim_api import Client, pb
from tests.gateways.gateway import Gateway, Master, Modbus
from tests.service.serving import Server

FRAMES, COMMANDS = (3, 20) if "short" in sys.argv else (24, 300)
PAUSE_SECONDS = 0.02  # between commands, so that each finds the processes at rest


def telemetry(server: Server, folder: Path) -> None:
    """Every change that a gRPC stream shows must reach the master, with its value and its hour."""
    run = server.client()
    run.create_run("ieee118", settings=pb.RunSettings(speed=3600, days=2), paused=True)
    stream, expected = run.subscribe(), set()
    next(stream), next(stream)
    with Gateway("iec104", server.address, run.run_id, folder) as gateway:
        master = Master(gateway)
        master.interrogate()
        master.seen.clear()
        run.resume()
        master.until(lambda: master["gateway:step"].value > FRAMES)
    status = run.stop()
    for item in stream:
        if 0 < item.changes.step <= FRAMES:
            for m in item.changes.measurements:
                expected.add((item.changes.step % 24, gateway.address[m.id], np.float32(m.value)))
    lost = expected - {(seen.time.hour, seen.address, seen.value) for seen in master.seen}
    detail = f"of {len(expected):,} changes in {FRAMES} frames of {len(gateway.address):,} points"
    what = "IEC 104: changes lost at a frame a second"
    report(what, len(lost), f"{detail}; {status.overruns} overruns", at_most=0)


def confirmation_ms(command: Callable[[float], object], then: Callable[[], object]) -> float:
    taken = []
    for k in range(COMMANDS):
        start = time.perf_counter()
        command(1.04 + 0.005 * (k % 2))
        taken.append(time.perf_counter() - start)
        then()
        time.sleep(PAUSE_SECONDS)
    return 1e3 * float(np.median(taken))


def confirmations(server: Server, folder: Path, run: Client) -> None:
    def operate(vm_pu: float) -> None:
        assert run.operate(pb.Command(control="vm:10", set_value=vm_pu)).accepted

    def set_point(vm_pu: float) -> None:
        master.send(50, "vm:10", struct.pack("<fB", vm_pu, 0))
        assert master.answer()[1:3] == (7, False)

    alone_ms, through_ms = confirmation_ms(operate, int), {}  # with no gateway, and no subscriber
    with Gateway("iec104", server.address, run.run_id, folder) as gateway:
        master = Master(gateway)
        through_ms["IEC 104"] = confirmation_ms(set_point, then=master.answer)
    with Gateway("modbus", server.address, run.run_id, folder) as gateway:
        client = Modbus(gateway)
        through_ms["Modbus"] = confirmation_ms(lambda vm_pu: client.write("vm:10", vm_pu), int)
    for name, ms in through_ms.items():
        what = f"{name}: command to confirmation, times gRPC alone"
        report(what, ms / alone_ms, f"medians {ms:.3g} and {alone_ms:.3g} ms", at_most=3)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, Server(Path(scratch), "ieee118") as served:
        confirmations(served, Path(scratch), served.client())
        telemetry(served, Path(scratch))
