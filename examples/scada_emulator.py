"""A control room in a terminal: python scada_emulator.py HOST:PORT

It shows live points, and operates devices by select-before-operate. Orders are typed, or piped in.
"""

import argparse
import os
import shutil
import sys
import threading
from fnmatch import fnmatchcase

import grpc

from rvsim_api import Client, pb

ORDERS = "raise ID | lower ID | set ID VALUE | step | show PATTERN... | quit"
WATCHED = ["loss", "tap:*", "shunt:*", "budget:*", "voltage:*"]
CELL_WIDTH = 40


class Panel:
    """The latest value of every point. One thread follows the stream, another takes orders."""

    def __init__(self, client: Client) -> None:
        self.run = client.wait()
        self.points = {point.id: point for point in client.points()}
        self.patterns, self.message = WATCHED, ""
        self.live = sys.stdout.isatty()
        self._latest: dict[str, pb.Measurement] = {}
        self._frame, self._news, self._open = pb.Frame(), threading.Condition(), True
        threading.Thread(target=self._follow, args=(client,), daemon=True).start()

    def _follow(self, client: Client) -> None:
        ending = "the run has ended"
        try:
            for item in client.subscribe():
                if (kind := item.WhichOneof("item")) != "snapshot_end":
                    with self._news:
                        self._frame = getattr(item, kind)
                        self._latest.update((m.id, m) for m in self._frame.measurements)
                        self._news.notify_all()
                    if self.live:
                        self.draw()
        except grpc.RpcError as error:
            ending = f"no more telemetry: {error.details()}"
        with self._news:
            self._open, self.message = False, ending
            self._news.notify_all()
        if self.live:
            self.draw()

    def catch_up(self, revision: int) -> None:
        with self._news:
            self._news.wait_for(
                lambda: not self._open or (self._latest and self._frame.revision >= revision)
            )

    def _cell(self, measured: pb.Measurement) -> str:
        point, flag = self.points[measured.id], ""
        if measured.quality != pb.QUALITY_GOOD:
            flag = pb.Quality.Name(measured.quality).removeprefix("QUALITY_")
        elif point.HasField("high") and measured.value > point.high + 1e-4:
            flag = "HIGH"
        elif point.HasField("low") and measured.value < point.low - 1e-4:
            flag = "LOW"
        value = "-" if flag == "INVALID" else f"{measured.value:.5g}"
        cell = f"{point.id:<18} {value:>8} {flag or point.unit}".ljust(CELL_WIDTH)
        return f"\x1b[1;31m{cell}\x1b[0m" if flag and self.live else cell

    def draw(self) -> None:
        with self._news:
            width, height = shutil.get_terminal_size()
            ids = (i for p in self.patterns for i in self._latest if fnmatchcase(i, p))
            cells, across = [self._cell(self._latest[i]) for i in ids], max(width // CELL_WIDTH, 1)
            rows = ["".join(cells[k : k + across]) for k in range(0, len(cells), across)]
            frame = self._frame
            now = f"{frame.time[:14]}{int(frame.minute):02}"
            title = f"{self.run.scenario!a}  {now}  revision {frame.revision}"
            if not self.live:
                print(title, *map(str.rstrip, rows), sep="\n")
                return
            room = max(height - 5, 2)
            if len(rows) > room:
                rows[room - 1 :] = [f"{len(cells) - (room - 1) * across} more: use show PATTERN"]
            lines = [title, *rows, *[""] * (room - len(rows)), self.message[:width], ORDERS[:width]]
            # Draw above the prompt, and put the cursor back where the operator is typing.
            print("\x1b7\x1b[H" + "".join(f"\x1b[2K{line}\n" for line in lines), end="\x1b8")
            sys.stdout.flush()


def select_and_operate(client: Client, command: pb.Command) -> str:
    refusals = client.select(command).refusals or client.operate(command, selected=True).refusals
    if not refusals:
        return f"{command.control} confirmed"
    reason = pb.RefusalReason.Name(refusals[0].reason).removeprefix("REFUSAL_REASON_")
    return f"{command.control} refused, {reason}: {refusals[0].detail}"


def obey(client: Client, panel: Panel, words: list[str]) -> str:
    match words:
        case ["raise" | "lower" as way, control]:
            return select_and_operate(client, pb.Command(control=control, **{f"{way}_steps": 1}))
        case ["set", control, value]:
            return select_and_operate(client, pb.Command(control=control, set_value=float(value)))
        case ["step"]:
            hour = client.step("loss").closed
            client.unregister()  # an operator who is thinking holds up nobody, and never times out
            return f"hour {hour.step} closed. {hour.note}".rstrip()
        case ["show", *patterns]:
            panel.patterns = patterns or WATCHED
            return ""
    return f"orders: {ORDERS}" if words else ""


def operate(client: Client) -> None:
    panel = Panel(client)
    print("\x1b[2J" if panel.live else "", end="")
    while True:
        panel.catch_up(client.run().revision)
        if panel.live:
            print(f"\x1b[{shutil.get_terminal_size().lines - 1};1H\x1b[J> ", end="")
        panel.draw()
        if not (line := sys.stdin.readline()) or line.strip() == "quit":
            return
        try:
            panel.message = obey(client, panel, line.split())
        except grpc.RpcError as error:
            panel.message = f"{error.code().name}: {error.details()}"
        except ValueError:
            panel.message = "VALUE must be a number"
        if not panel.live:
            print(panel.message)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"orders: {ORDERS}")
    parser.add_argument("address", help="HOST:PORT of `rvsim serve`")
    parser.add_argument("--run", default="", help="a run's id; default: the server's first")
    parser.add_argument("--ca", type=argparse.FileType("rb"), help="a PEM file to trust, for TLS")
    given = parser.parse_args()
    access = {"token": os.getenv("RVSIM_TOKEN"), "root_certificates": given.ca and given.ca.read()}
    try:
        with Client(given.address, "operator", given.run, **access) as connection:
            operate(connection)
    except grpc.RpcError as error:
        sys.exit(f"{given.address}: {error.code().name}: {error.details()}")
    except KeyboardInterrupt:
        print()
