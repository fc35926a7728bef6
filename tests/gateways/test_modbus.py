"""The Modbus gateway, against the same run seen over gRPC."""

import math
import random
import socket
import struct
from contextlib import ExitStack, suppress

import pytest
from pymodbus.client import ModbusTcpClient

from rvsim_api import pb
from tests.gateways.gateway import Gateway, Modbus, ModbusError, listening_hosts, stalled
from tests.service.serving import PER_DAY, to, until, value, values

PROTOCOL = "modbus"


def exception(code):
    return pytest.raises(ModbusError, match=f"^{code}$")


def test_every_point_is_a_float_with_its_quality(served):
    run, gateway = served
    client = Modbus(gateway)
    assert listening_hosts(gateway.process.pid) == {"127.0.0.1"}
    for point, expected in values(run.read()).items():
        assert client.value(point) == pytest.approx(expected, rel=1e-7)
        assert client.read(int(gateway.rows[point]["quality_address"]), ">H") == (1,)


def test_commands_and_a_spent_budget(served):
    run, gateway = served
    client = Modbus(gateway)
    client.press("tap:4-7")
    assert client.value("tap:4-7") == pytest.approx(1.025)
    client.press("tap:4-7", state=0)
    client.write("tap:4-7", 0.95)
    client.write("position:tap:4-7", value(run, "position:tap:4-7") + 1)
    assert (client.value("budget:tap:4-7"), PER_DAY) == (0, 3)
    with exception(4):
        client.press("tap:4-7", offset=1)
    assert value(run, "tap:4-7") == pytest.approx(0.975)
    assert Modbus(gateway).value("gateway:refusal") == pb.REFUSAL_REASON_BUDGET_SPENT
    with exception(4):  # the second of these is fine, but they go together
        client.write("tap:4-7", 1.0, 1.05)
    assert value(run, "tap:5-6") == 1
    Modbus(gateway).write("vm:2", 1.1)  # as a float32, just over its limit
    assert client.value("gateway:refusal") == pb.REFUSAL_REASON_BUDGET_SPENT
    for wrong in (1.2, math.nan, math.inf):
        with exception(3):
            client.write("vm:2", wrong)
    assert client.read(gateway.address["vm:2"], function=3) == pytest.approx((1.1,))


def test_the_halves_of_a_float_belong_together(served):
    run, gateway = served
    client, address = Modbus(gateway), gateway.address["vm:3"]
    for first, (old, new) in enumerate([(1.0001, 0.99), (1.02, 1.03)]):
        Modbus(gateway).write("vm:3", old)
        halves = {first: client.read(address + first, ">H")[0]}
        Modbus(gateway).write("vm:3", new)
        halves[1 - first] = client.read(address + 1 - first, ">H")[0]
        assert struct.pack(">HH", halves[0], halves[1]) == struct.pack(">f", old)
        assert client.value("vm:3") == pytest.approx(new)
    with exception(2):
        client.ask(struct.pack(">BHH", 6, address, 0x3F80))
    assert value(run, "vm:3") == pytest.approx(1.03)


def test_bad_clients_disturb_nobody(served):
    run, gateway = served
    client, before, chance = Modbus(gateway), run.read().revision, random.Random(0)
    deaf = Modbus(gateway)
    deaf.socket.setblocking(False)
    with suppress(BlockingIOError):
        deaf.socket.sendall(deaf.frame(struct.pack(">BHH", 4, 100, 125)) * 2000)
    gateway.connect().sendall(b"\0\1\0\0\0\x20\1\4")  # and never the rest
    broken = gateway.connect()
    broken.sendall(b"GET / HTTP/1.1\r\n\r\n")
    assert broken.recv(10) == b""
    for _ in range(200):
        with suppress(ModbusError):
            client.ask(
                bytes([chance.choice([1, 3, 4, 5, 6, 15, 16, 200]), 0xF0])
                + chance.randbytes(chance.randrange(9))
            )
    for code, pdu in (
        (1, b"\x08\0\4\0\0"),
        (2, b"\4\xf0\0\0\2"),
        (3, b"\4\0\x64\0\x7e"),
        (3, b"\4"),
    ):
        with exception(code):
            client.ask(pdu)
    with exception(2):
        client.write("voltage:4", 1)
    with exception(10):
        Modbus(gateway, unit=9).value("loss")
    assert client.value("loss") == pytest.approx(value(run, "loss"))
    assert run.read().revision == before


def test_a_point_advances_time(ticking):
    run, gateway = ticking
    client = Modbus(gateway)

    def now():
        return client.value("gateway:step"), client.value("gateway:minute")

    client.press("gateway:advance")
    assert now() == (0, 15)
    client.write("gateway:advance", 5)
    assert now() == (1, 30) and client.value("loss") == pytest.approx(value(run, "loss"))
    with exception(3):
        client.write("gateway:step", 0)
    client.write("gateway:step", 99)
    assert client.value("gateway:finished") == 1 and run.run().state == pb.RUN_STATE_FINISHED
    with exception(4):
        client.press("tap:5-6")
    assert client.value("gateway:refusal") == 102


def test_an_edited_map_and_a_lease_in_real_time(server, tmp_path):
    run = server.new(speed=1)
    points = "id,address,quality_address,format,scale\n"
    points += "voltage:4,0,,int16,10000\nloss,1,9,int16,1e6\nvm:2,2,,int16,1000\nvm:3,3\n"
    words = ("--word-order", "little", "--unit", 5, "--lease", "vm:*")
    with Gateway(
        "modbus",
        server.address,
        run.run_id,
        tmp_path,
        *words,
        points=points + "gateway:advance,20\ngateway:refusal,22,,int16",
    ) as gateway:
        client = Modbus(gateway, unit=5)
        assert client.read(0, ">hh") == (round(1e4 * value(run, "voltage:4")), 32767)
        assert client.read(9, ">H") == (6,)
        assert struct.pack(">HH", *client.read(3, ">HH")[::-1]) == struct.pack(
            ">f", value(run, "vm:3")
        )
        client.ask(struct.pack(">BHH", 6, 2, 1030))
        assert value(run, "vm:2") == pytest.approx(1.03)
        assert not run.operate(to("vm:2", 1.0)).accepted
        with exception(4):
            client.press("gateway:advance")
        assert client.read(22, ">h") == (103,)
    until(lambda: run.operate(to("vm:2", 1.0)).accepted)


class Impatient(ModbusTcpClient):
    """pymodbus's client, which times out twice. Once the third frame is sent, it ends the stall."""

    def __init__(self, gateway, release):
        super().__init__("127.0.0.1", port=gateway.port, timeout=0.01)
        self.sent, self._release, self._gateway = [], release, gateway

    def send(self, request, addr=None):
        size = super().send(request, addr)
        self.sent.append(request)
        if len(self.sent) == 3:
            self.comm_params.timeout_connect = self.transaction.comm_params.timeout_connect = 60
            until(lambda: self._gateway.log.read_text().count(self.name()) >= 4)
            self._release()
        return size

    def name(self):
        return f'"127.0.0.1:{self.socket.getsockname()[1]}"'  # twice in each "write repeated"


def test_a_write_that_is_sent_again_during_a_stall_is_carried_out_once(server, ticking):
    run, gateway = ticking
    start, address = value(run, "position:tap:4-7"), gateway.address
    with ExitStack() as stall, Impatient(gateway, stall.close) as client:
        stall.enter_context(stalled(server.process))
        assert client.write_coil(address["tap:4-7"] + 1, True).retries == 2
        assert len(set(client.sent)) == 1
        assert not client.read_input_registers(address["loss"], count=2).isError()
        assert value(run, "position:tap:4-7") == start - 1
        assert not client.write_coil(address["tap:4-7"] + 1, True).isError()
        assert value(run, "position:tap:4-7") == start - 2
    run.pause()
    with Impatient(gateway, run.resume) as client:
        assert not client.write_registers(address["gateway:advance"], [0x3F80, 0]).isError()
        assert client.read_input_registers(address["gateway:minute"], count=2).registers[0]
    assert (run.run().step, run.run().minute) == (0, 15)


def test_a_write_is_one_across_a_new_connection_but_two_from_two_clients(ticking):
    run, gateway = ticking
    press = struct.pack(">BHH", 5, gateway.address["gateway:advance"], 0xFF00)
    first, again, other = (Modbus(gateway) for _ in range(3))
    run.pause()
    for client in (first, other):
        client.socket.sendall(client.frame(press))
    until(lambda: run.run().controllers)
    first.socket.shutdown(socket.SHUT_WR)
    assert again.value("gateway:minute") == again.value("gateway:step") == 0
    again.socket.sendall(again.frame(press))
    until(lambda: "write repeated" in gateway.log.read_text())
    run.resume()
    assert [client.answer(press) for client in (first, again, other)] == [press[1:]] * 3
    assert run.run().minute == 30
