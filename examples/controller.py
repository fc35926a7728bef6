"""A volt/var controller in a page: python controller.py HOST:PORT

It plays the served run to the end of one day. Banks follow the reactive load at their bus, and the
generators' set points are kept as high as the voltage limits allow, since that lowers the loss.
"""

import argparse
import os
import sys

import grpc

from rvsim_api import Client, pb

MARGIN_PU = 0.005
MOST_SHIFT_PU = 0.02


def trusted(frame: pb.Frame) -> dict[str, float]:
    bad = (pb.QUALITY_INVALID, pb.QUALITY_NOT_TOPICAL, pb.QUALITY_BLOCKED)
    return {m.id: m.value for m in frame.measurements if m.quality not in bad}


def bank_commands(points: dict[str, pb.Point], now: dict[str, float]) -> list[pb.Command]:
    """One step towards the bus's reactive load, unless its voltage asks for the opposite."""
    commands = []
    for bank in points.values():
        if bank.kind != pb.POINT_KIND_SHUNT or bank.id not in now or not now[f"budget:{bank.id}"]:
            continue
        voltage = points.get(f"voltage:{bank.buses[0]}")
        if voltage is None or voltage.id not in now:
            continue
        step_mvar = abs(bank.device.step_value)
        lacking_mvar = now.get(f"load_q:{bank.buses[0]}", now[bank.id]) - now[bank.id]
        if now[voltage.id] < voltage.low:
            lacking_mvar = step_mvar
        elif voltage.HasField("high") and now[voltage.id] > voltage.high:
            lacking_mvar = -step_mvar
        value = now[bank.id] + (step_mvar if lacking_mvar > 0 else -step_mvar)
        if abs(lacking_mvar) > 0.75 * step_mvar and bank.low - 1e-6 <= value <= bank.high + 1e-6:
            commands.append(pb.Command(control=bank.id, set_value=value))
    return commands


def set_point_commands(points: dict[str, pb.Point], now: dict[str, float]) -> list[pb.Command]:
    """Shift all set points by the room above the voltages or, where room is short, centre them."""
    voltages = [p for p in points.values() if p.kind == pb.POINT_KIND_VOLTAGE and p.id in now]
    above_pu = min((p.high - now[p.id] for p in voltages if p.HasField("high")), default=MARGIN_PU)
    below_pu = min((now[p.id] - p.low for p in voltages), default=MARGIN_PU)
    wanted_pu = max(above_pu - MARGIN_PU, (above_pu - below_pu) / 2)
    shift_pu = max(-MOST_SHIFT_PU, min(wanted_pu, MOST_SHIFT_PU))
    return [
        pb.Command(control=p.id, set_value=max(p.low, min(now[p.id] + shift_pu, p.high)))
        for p in points.values()
        if p.kind == pb.POINT_KIND_VM and p.id in now and p.low < p.high
    ]


def operate(client: Client, commands: list[pb.Command]) -> None:
    """A batch applies whole or not at all, so a refused one is sent again without those refused."""
    while commands and not (receipt := client.operate(*commands)).accepted:
        for refusal in receipt.refusals:
            print(f"  {refusal.control} refused: {refusal.detail}")
        refused = {refusal.control for refusal in receipt.refusals}
        commands = [command for command in commands if command.control not in refused]


def play_a_day(client: Client) -> None:
    run = client.wait()
    points = {point.id: point for point in client.points()}
    if run.settings.method != "fixed":
        client.lease("*")  # or the run's own method would undo our moves every hour
    frame = client.register()
    day, loss_mwh, troubled = frame.time[:10], 0.0, 0
    while True:
        operate(client, bank_commands(points, trusted(frame)))
        for _ in range(2):  # the second round sees what the first has done
            operate(client, set_point_commands(points, trusted(client.read("voltage:*", "vm:*"))))
        answer = client.step(step=frame.step)
        hour, frame = answer.closed, answer.frame
        loss_mwh += hour.loss_mw
        troubled += hour.status != pb.HOUR_STATUS_OK
        loss = f"{hour.loss_mw:9.3f} MW" if hour.HasField("loss_mw") else "no solution"
        print(f"{hour.time[:16]}  {loss}  {hour.actions} moves  {hour.note}".rstrip())
        if answer.finished or frame.time[:10] != day:
            break
    client.unregister()
    print(f"loss {loss_mwh:.3f} MWh, {troubled} violation hours")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address", help="HOST:PORT of `rvsim serve`")
    parser.add_argument("--run", default="", help="a run's id; default: the server's first")
    parser.add_argument("--ca", type=argparse.FileType("rb"), help="a PEM file to trust, for TLS")
    given = parser.parse_args()
    access = {"token": os.getenv("RVSIM_TOKEN"), "root_certificates": given.ca and given.ca.read()}
    try:
        with Client(given.address, "example", given.run, **access) as connection:
            play_a_day(connection)
    except grpc.RpcError as error:
        sys.exit(f"{given.address}: {error.code().name}: {error.details()}")
