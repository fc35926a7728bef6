"""What a gateway does about its server, and what it refuses to start with."""

import math
import os
import resource
import socket
import struct
import threading
from contextlib import suppress

import psutil
import pytest
import trustme

from rvsim.errors import InputError
from rvsim_services.cli.gateway import checked_endpoint
from tests.commands import rvsim
from tests.gateways.gateway import Gateway, Modbus, ModbusError
from tests.service.serving import Server, until, up, value


class Relay:
    """Carries the gateway's connection, and can drop it after the next command has gone through."""

    def __init__(self, server):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self.target, self.mute_after, self._muted, self._sockets = server, None, False, []
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while near := self._listener.accept()[0]:
                if self.target is None:
                    near.close()
                    continue
                try:
                    far = socket.create_connection(("127.0.0.1", int(self.target.split(":")[1])))
                except ConnectionError:
                    near.close()
                    continue
                self._sockets += [near, far]
                for pair in ((near, far, True), (far, near, False)):
                    threading.Thread(target=self._carry, args=pair, daemon=True).start()

    def _carry(self, source, sink, upstream):
        with suppress(OSError):
            while data := source.recv(65536):
                self._muted |= bool(upstream and self.mute_after and self.mute_after in data)
                if upstream or not self._muted:
                    sink.sendall(data)

    def cut(self, target):
        self.target, self.mute_after = target, None
        while self._sockets:
            with self._sockets.pop() as one, suppress(OSError):
                one.shutdown(socket.SHUT_RDWR)
        self._muted = False

    def close(self):
        self.cut(None)
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()


def test_a_command_whose_answer_is_lost_is_applied_once(server, tmp_path):
    run, relay = server.new(), Relay(server.address)
    start = value(run, "position:tap:4-7")

    def press_and_lose_the_answer(steps, then):
        def cut():
            until(lambda: value(run, "position:tap:4-7") == start + steps)
            relay.cut(then)

        relay.mute_after = b"127.0.0.1:%d " % client.socket.getsockname()[1]  # in the command's id
        threading.Thread(target=cut).start()
        client.press("tap:4-7")

    # Patient for as long as the first answer takes. For the second, 0.1 s will do.
    setup = """
from rvsim_services.gateways.link import Link
call = Link.call
async def patient_once(link, *words):
    link.patience_seconds, Link.patient = 100 if Link.patient else 0.1, False
    return await call(link, *words)
Link.call, Link.patient = patient_once, True"""
    with Gateway("modbus", relay.address, run.run_id, tmp_path, setup=setup) as gateway:
        client = Modbus(gateway)
        press_and_lose_the_answer(1, then=server.address)
        with pytest.raises(ModbusError, match="11"):
            press_and_lose_the_answer(2, then=None)
        until(lambda: client.value("gateway:online") == 0)
        assert math.isnan(client.value("loss"))
        assert client.read(int(gateway.rows["loss"]["quality_address"]), ">H") == (2,)
        with pytest.raises(ModbusError, match="11"):
            client.press("tap:5-6")
        relay.target = server.address
        until(lambda: client.value("gateway:online"))
        client.press("tap:4-7")  # the master tries the one that failed again
        assert client.value("position:tap:4-7") == value(run, "position:tap:4-7") == start + 2
        assert client.value("tap:5-6") == 1
        client.press("tap:4-7")
        assert client.value("position:tap:4-7") == start + 3
    relay.close()


def test_tls_a_token_and_read_only(tmp_path):
    authority, token = trustme.CA(), "0123456789abcdef"
    certificate = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    certificate.cert_chain_pems[0].write_to_path(tmp_path / "cert.pem")
    certificate.private_key_pem.write_to_path(tmp_path / "key.pem")
    (tmp_path / "tokens").write_text(f"operate {token}\n")
    secured = ("--tls-cert", "cert.pem", "--tls-key", "key.pem", "--tokens", "tokens")
    with Server(tmp_path, "s.toml", *secured) as server:
        words = ("--server", server.address, "--listen", "127.0.0.1:0", "--ca", "ca.pem")
        assert "RVSIM_TOKEN" in rvsim("gateway", "modbus", *words, cwd=tmp_path, status=2).stderr
        words, env = (
            ("--ca", tmp_path / "ca.pem", "--read-only"),
            os.environ | {"RVSIM_TOKEN": token},
        )
        with Gateway("modbus", server.address, "", tmp_path, *words, env=env) as gateway:
            client = Modbus(gateway)
            for point in ("tap:4-7", "gateway:advance"):
                with pytest.raises(ModbusError, match=r"^1$"):
                    client.press(point)
            assert client.read(gateway.address["tap:4-7"], "4s") == (struct.pack(">f", 1),)
            assert (client.value("gateway:step"), client.value("gateway:refusal")) == (0, 100)


def test_a_faulty_map_stops_the_command_with_its_lines(server, tmp_path):
    (tmp_path / "p.csv").write_text("id,address\nloss,5\nvoltage:4,5\nvoltage:99,9\n")
    words = ("--server", server.address, "--listen", "127.0.0.1:0", "--points", "p.csv")
    said = rvsim("gateway", "iec104", *words, cwd=tmp_path, status=2).stderr
    assert "p.csv: line 3: address 5 is a duplicate" in said and "p.csv: line 4: " in said


@pytest.mark.parametrize("address", ["0.0.0.0:502", "[::]:2404", "192.0.2.1:502", "scada.test:502"])
def test_only_the_insecure_flag_allows_more_than_loopback(address):
    """The check comes before any socket is opened, so nothing is bound here."""
    with pytest.raises(InputError, match="--insecure"):
        checked_endpoint(address, "--listen", insecure=False)
    assert str(checked_endpoint(address, "--listen", insecure=True)) == address
    assert str(checked_endpoint("2404", "--listen", insecure=False)) == "127.0.0.1:2404"


def test_a_full_disk_a_fresh_run_and_a_refused_token_are_each_told_apart(server, tmp_path):
    (tmp_path / "tokens").write_text("operate 0123456789abcdef\n")
    relay, run = Relay(server.address), server.client(run_id="run-1")
    run.step(), run.operate(up("shunt:9"))
    with (
        Server(tmp_path, "s.toml") as fresh,
        Gateway("modbus", relay.address, "", tmp_path, "--lease", "vm:*") as gateway,
    ):
        client, run = Modbus(gateway), fresh.client()
        client.write("vm:2", 1.03)
        relay.cut(fresh.address)
        until(lambda: "fresh run" in gateway.log.read_text())
        assert (client.value("gateway:step"), client.value("shunt:9")) == (0, 0)
        until(lambda: [one for one in run.run().controllers if "vm:2" in one.leased])
        client.write("gateway:step", 0)

        process = psutil.Process(fresh.process.pid)
        usual, size = process.rlimit(resource.RLIMIT_FSIZE), (fresh.out / "run.sqlite-wal").stat()
        process.rlimit(resource.RLIMIT_FSIZE, (size.st_size, usual[1]))
        for count, point in enumerate(("tap:4-7", "gateway:advance"), 1):
            with pytest.raises(ModbusError, match=r"^4$"):
                client.press(point)
            assert (client.value("gateway:refusal"), client.value("gateway:online")) == (104, 1)
            assert gateway.log.read_text().count("disk is full") >= count
        process.rlimit(resource.RLIMIT_FSIZE, usual)
        run.resume()
        until(lambda: client.value("gateway:step") == 1)
        client.press("gateway:advance")  # the one that failed, again
        assert (run.run().step, value(run, "tap:4-7")) == (1, 1)

        fresh.kill()
        with Server(tmp_path, "--tokens", "tokens") as guarded:
            relay.cut(guarded.address)
            until(lambda: "needs a token" in gateway.log.read_text())
            with pytest.raises(ModbusError, match=r"^4$"):
                client.press("tap:4-7")
            assert client.value("gateway:online") == 0
    relay.close()
