"""A real `rvsim gateway` process on loopback, and bare clients that share no code with it."""

import csv
import signal
import socket
import struct
import subprocess
import sys
from collections import namedtuple
from contextlib import ExitStack, contextmanager
from datetime import datetime

import psutil

from tests.commands import RVSIM


class Gateway:
    def __init__(self, protocol, server, run_id, folder, *words, points=None, env=None, setup=""):
        """`setup` is Python that runs in the gateway first, such as to shorten a time-out."""
        start = f"{setup}\nfrom rvsim_services.cli import main\nmain()"
        program = [sys.executable, "-c", start] if setup else [RVSIM]
        self.log, self.map, self._clients = folder / "gateway.txt", folder / "points.csv", []
        if points is not None:
            self.map.write_text(points)
        listen = [] if protocol == "helics" else ["--listen", "127.0.0.1:0"]
        common = ["--server", server, "--run", run_id, "--points", self.map, *listen]
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [*program, "gateway", protocol, *map(str, [*common, *words])],
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                env=env,
            )
        started = (line for line in self.process.stdout if line.startswith(("listen", "federate")))
        self.port = int(next(started, "").rpartition(":")[2] or 0)
        assert self.port, self.log.read_text()
        with self.map.open(encoding="utf-8-sig") as file:
            self.rows = {row["id"]: row for row in csv.DictReader(file)}
        self.status = 0  # the one that it must exit with
        self.address = {name: int(row["address"]) for name, row in self.rows.items()}

    def __enter__(self):
        return self

    def __exit__(self, error, *_):
        self.process.send_signal(signal.SIGKILL if error else signal.SIGTERM)
        try:
            status = self.process.wait(60)
        finally:
            self.process.kill()
            self.process.stdout.close()
            for client in self._clients:
                client.close()
        text = self.log.read_text()
        assert (error or status == self.status) and "Traceback" not in text, text[-5000:]

    def connect(self):
        self._clients.append(socket.create_connection(("127.0.0.1", self.port), timeout=60))
        self._clients[-1].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return self._clients[-1]


@contextmanager
def stalled(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def listening_hosts(pid):
    sockets = psutil.Process(pid).net_connections()
    return {found.laddr.ip for found in sockets if found.status == psutil.CONN_LISTEN}


def exactly(connection, count):
    data = b""
    while len(data) < count:
        if not (more := connection.recv(count - len(data))):
            raise ConnectionError
        data += more
    return data


class ModbusError(Exception):
    pass


class Modbus:
    def __init__(self, gateway, unit=1):
        self.socket, self.address, self.unit = gateway.connect(), gateway.address, unit

    def frame(self, pdu):
        return struct.pack(">HHHB", 7, 0, len(pdu) + 1, self.unit) + pdu

    def ask(self, pdu):
        self.socket.sendall(self.frame(pdu))
        return self.answer(pdu)

    def answer(self, pdu):
        transaction, _, length, unit = struct.unpack(">HHHB", exactly(self.socket, 7))
        answer = exactly(self.socket, length - 1)
        assert (transaction, unit, answer[0] & 0x7F) == (7, self.unit, pdu[0] & 0x7F)
        if answer[0] & 0x80:
            raise ModbusError(answer[1])
        return answer[1:]

    def read(self, address, form=">f", function=4):
        answer = self.ask(struct.pack(">BHH", function, address, struct.calcsize(form) // 2))
        return struct.unpack(form, answer[1:])

    def value(self, point):
        return self.read(self.address[point])[0]

    def write(self, point, *values):
        data = struct.pack(f">{len(values)}f", *values)
        head = struct.pack(">HH", self.address[point], len(data) // 2)
        assert self.ask(b"\x10" + head + bytes([len(data)]) + data) == head

    def press(self, point, offset=0, state=0xFF00):
        request = struct.pack(">HH", self.address[point] + offset, state)
        assert self.ask(b"\x05" + request) == request


Object = namedtuple(
    "Object", "type cause negative address value quality time summer", defaults=[False]
)
HIGHER, LOWER, SELECT = 2, 1, 0x80
_FORMS = {1: "B", 5: "BB", 11: "hB", 13: "fB", 30: "B", 32: "BB", 35: "hB", 36: "fB"}


class Master:
    """A controlling station of IEC 60870-5-104. `seen` has every measurement in its order."""

    def __init__(self, gateway, common_address=1):
        self.socket, self.address, self.station = gateway.connect(), gateway.address, common_address
        self.sent = self.received = 0
        self.seen, self.latest = [], {}
        self.socket.sendall(bytes([0x68, 4, 0x07, 0, 0, 0]))
        assert exactly(self.socket, 6)[2] == 0x0B

    def __getitem__(self, point):
        return self.latest[self.address[point]]

    def send_raw(self, asdu):
        control = struct.pack("<HH", self.sent << 1 & 0xFFFF, self.received << 1 & 0xFFFF)
        self.socket.sendall(bytes([0x68, 4 + len(asdu)]) + control + asdu)
        self.sent += 1

    def send(self, kind, point, element=b"", cause=6):
        address = self.address.get(point, point).to_bytes(3, "little")
        self.send_raw(struct.pack("<BBBBH", kind, 1, cause, 9, self.station) + address + element)

    def receive(self):
        """Read one message. Return it if it is no measurement."""
        frame = exactly(self.socket, exactly(self.socket, 2)[1])
        if frame[0] == 0x43:
            self.socket.sendall(bytes([0x68, 4, 0x83, 0, 0, 0]))
        if frame[0] & 1:
            return None
        self.received += 1
        if self.received % 8 == 0:
            self.socket.sendall(struct.pack("<BBHH", 0x68, 4, 1, self.received << 1 & 0xFFFF))
        kind, count, cause = frame[4:7]
        if kind not in _FORMS:
            address = int.from_bytes(frame[10:13], "little")
            return Object(kind, cause & 0x3F, bool(cause & 0x40), address, frame[13:], 0, None)
        form = struct.Struct("<3s" + _FORMS[kind] + "HBBBBB" * (kind >= 30))
        assert len(frame) == 10 + count * form.size
        for address, *fields in form.iter_unpack(frame[10:]):
            time, summer = None, False
            if kind >= 30:
                *fields, milliseconds, minute, hour, day, month, year = fields
                hour, summer = hour & 31, bool(hour & 0x80)
                time = datetime(2000 + year, month, day & 31, hour, minute, milliseconds // 1000)
            value, quality = fields if len(fields) == 2 else (fields[0] & 1, fields[0] & 0xF0)
            value = (value ^ 64) - 64 if kind in (5, 32) else value
            address = int.from_bytes(address, "little")
            self.latest[address] = Object(kind, cause, False, address, value, quality, time, summer)
            self.seen.append(self.latest[address])
        return None

    def answer(self):
        while (found := self.receive()) is None:
            pass
        return found

    def until(self, condition):
        while not condition():
            self.receive()

    def interrogate(self):
        self.send(100, 0, b"\x14")
        assert [self.answer()[:3] for _ in range(2)] == [(100, 7, False), (100, 10, False)]

    def command(self, kind, point, element):
        """Return whether it is confirmed. Wait for the termination, unless it is a selection."""
        self.send(kind, point, element)
        answer = self.answer()
        assert (answer.type, answer.cause, answer.value) == (kind, 7, element)
        if not answer.negative and not element[-1] & SELECT:
            assert self.answer()[:3] == (kind, 10, False)
        return not answer.negative

    def step(self, point, qualifier):
        return self.command(47, point, bytes([qualifier]))

    def set(self, point, value, qualifier=0):
        return self.command(50, point, struct.pack("<fB", value, qualifier))


def free_ports(count):
    """Return the first of `count` consecutive ports that are free on loopback."""
    while True:
        with ExitStack() as stack:
            first = stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
            try:
                for port in range(first + 1, first + count):
                    stack.enter_context(socket.create_server(("127.0.0.1", port)))
            except (OSError, OverflowError):
                continue
            return first


@contextmanager
def broker(federates=2, core_type="zmq"):
    """Yield the address of a HELICS broker on loopback."""
    import helics  # not sooner: if it is loaded before c104, that fails with std::bad_cast

    port = free_ports(12)
    options = f"--local_interface=127.0.0.1 --port={port} --portstart={port + 4}"
    made = helics.helicsCreateBroker(core_type, f"broker{port}", f"-f {federates} {options}")
    try:
        yield f"127.0.0.1:{port}"
    finally:
        helics.helicsBrokerDisconnect(made)


def federate(address, name="peer", core_type="zmq"):
    import helics

    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreTypeFromString(info, core_type)
    port = address.rpartition(":")[2]
    options = f"--broker_address=127.0.0.1 --brokerport={port} --local_interface=127.0.0.1"
    helics.helicsFederateInfoSetCoreInitString(info, options)
    return helics.helicsCreateValueFederate(name, info)
