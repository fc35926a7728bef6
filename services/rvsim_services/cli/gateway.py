"""Check the options of `rvsim gateway`, and start the gateway that they describe."""

import math
import os
import re
import ssl
from importlib import import_module
from pathlib import Path
from typing import Any

from rvsim.errors import Fault, InputError, RvsimError, option, refuse
from rvsim.inputs.files import decode, read_bytes, read_text
from rvsim_services.cli import control_room
from rvsim_services.cli.output import say
from rvsim_services.gateways import main
from rvsim_services.gateways.control import Control, Rights
from rvsim_services.gateways.errors import BadInput, GatewayError
from rvsim_services.gateways.link import ServerAccess
from rvsim_services.gateways.point_map import MappedPoint
from rvsim_services.server.monitoring import json_logs
from rvsim_services.server.rejections import Rejected, controller_name
from rvsim_services.server.security import Endpoint

# By protocol: the library of its extra, the option that gives its socket, and the usual port.
_PROTOCOLS = {
    "iec104": ("hat.drivers", "listen", 2404),
    "modbus": ("pymodbus", "listen", 5020),  # 502 needs root
    "helics": ("helics", "broker", 23404),
}
_ONLY_FOR = {
    "listen": ("iec104", "modbus", "web"),
    **dict.fromkeys(("points", "lease"), tuple(_PROTOCOLS)),
    **dict.fromkeys(("tls_cert", "tls_key", "tokens", "host_name"), ("web",)),
    **dict.fromkeys(("common_address", "require_select", "time_tags"), ("iec104",)),
    **dict.fromkeys(("unit", "word_order"), ("modbus",)),
    **dict.fromkeys(("broker", "core_type", "name"), ("helics",)),
}
_MAP_LIMIT_MB = 50
_PATIENCE_SECONDS = 8  # a master gives up on a command after 10 or 15


def run_gateway(given: dict[str, Any]) -> None:
    protocol = given["protocol"]
    for key, protocols in _ONLY_FOR.items():
        if given[key] and protocol not in protocols:
            raise refuse("", option(key), f"this is for {' and '.join(protocols)}, not {protocol}")
    if given["lease"] and given["read_only"]:
        raise refuse("", "--lease", "a read-only gateway holds no controls")
    server = str(Endpoint.parse(given["server"], "--server"))
    access = ServerAccess(server, given["run"], _token(given["token_file"]), _trusted(given["ca"]))
    controller, lease = given["controller"] or protocol, tuple(given["lease"] or ())
    try:
        controller_name(controller)
    except Rejected as error:
        raise refuse("", "--controller", str(error)) from None
    rights = Rights(controller, given["read_only"], given["require_select"], lease)
    try:
        (_run_page if protocol == "web" else _run_protocol)(given, access, rights)
    except BadInput as error:
        raise InputError(*(Fault(*fault) for fault in error.faults)) from None
    except GatewayError as error:
        raise RvsimError(str(error)) from None


def _run_page(given: dict[str, Any], access: ServerAccess, rights: Rights) -> None:
    rules = (given[key] for key in ("host_name", "tls_cert", "tls_key", "tokens", "insecure"))
    page = control_room.checked_page("--listen", given["listen"] or "8080", *rules)

    def ready() -> None:
        say(f"control room at {page.url(listener)}")
        _listening(page.listen)(listener.getsockname()[1])

    with page.listen.bind("--listen") as listener:
        control_room.run(page, listener, access, rights.controller, rights.read_only, ready)


def _run_protocol(given: dict[str, Any], access: ServerAccess, rights: Rights) -> None:
    library, key, port = _PROTOCOLS[protocol := given["protocol"]]
    socket = checked_endpoint(given[key] or str(port), option(key), given["insecure"])
    try:
        import_module(library)
    except ImportError:
        raise refuse("", "", f"this gateway is an extra: pip install 'rvsim[{protocol}]'") from None
    if key == "listen":
        socket.check_free("--listen")
    spoken = {"iec104": _iec104, "modbus": _modbus, "helics": _helics}[protocol](socket, given)
    with json_logs():
        main.run(spoken, access, rights, given["points"] or Path("points.csv"), read_point_map, say)


def read_point_map(path: Path) -> str:
    """Return a point map's text. A gateway cannot import rvsim, so it is given this function."""
    data = read_bytes(path, _MAP_LIMIT_MB)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise refuse(path, "", "this is a workbook; save it as CSV")
    return decode(path, data)[0]


def checked_endpoint(text: str, flag: str, insecure: bool) -> Endpoint:
    """Refuse an address beyond loopback, before anything is bound."""
    endpoint = Endpoint.parse(text, flag)
    if not (endpoint.loopback or insecure):
        cause = "this protocol has no authentication, so that needs --insecure"
        raise refuse("", flag, f"{endpoint} is not loopback: {cause}")
    return endpoint


def _token(file: Path | None) -> str | None:
    text = os.environ.get("RVSIM_TOKEN", "") if file is None else read_text(file, 1)
    if file is None and not text.strip():
        return None
    if found := re.fullmatch(r"\s*(?:(?:read|operate)\s+)?([!-~]+)\s*", text):
        return found[1]
    raise refuse(file or "RVSIM_TOKEN", "", "give one token, in ASCII characters")


def _trusted(file: Path | None) -> bytes | None:
    if file is None:
        return None
    certificates = read_bytes(file, 10)
    try:
        ssl.create_default_context(cafile=file)
    except ssl.SSLError:
        raise refuse(file, "", "this is not a PEM certificate") from None
    return certificates


def _listening(socket: Endpoint) -> Any:
    return lambda port: say(f"listening on {Endpoint(socket.host, port)}")


def _iec104(socket: Endpoint, given: dict[str, Any]) -> main.Protocol:
    from rvsim_services.gateways import iec104

    async def serve(control: Control, rows: list[MappedPoint]) -> None:
        address, time_tags = given["common_address"] or 1, given["time_tags"] or "changes"
        station = iec104.Station(control, rows, address, time_tags)
        await station.serve(socket.host, socket.port, _listening(socket))

    addresses = iec104.ADDRESSES
    return main.Protocol(iec104.claims, addresses, addresses[-1], _PATIENCE_SECONDS, serve)


def _modbus(socket: Endpoint, given: dict[str, Any]) -> main.Protocol:
    from rvsim_services.gateways import modbus

    async def serve(control: Control, rows: list[MappedPoint]) -> None:
        little = given["word_order"] == "little"
        registers = modbus.Registers(control, rows, unit=given["unit"] or 1, low_word_first=little)
        await registers.serve(socket.host, socket.port, _listening(socket))

    last = modbus.LAST_DEFAULT_ADDRESS
    return main.Protocol(modbus.claims, modbus.ADDRESSES, last, _PATIENCE_SECONDS, serve)


def _helics(socket: Endpoint, given: dict[str, Any]) -> main.Protocol:
    from rvsim_services.gateways import federate

    name, core_type = given["name"] or "rvsim", given["core_type"] or "zmq"
    federation = federate.Federation(socket.host, socket.port, socket.loopback, core_type, name)

    async def serve(control: Control, rows: list[MappedPoint]) -> None:
        joined = federate.Federate(control, rows, federation=federation)
        await joined.serve(given["read_only"], lambda: say(f"federate {name} joined {socket}"))

    addresses = federate.ADDRESSES
    return main.Protocol(federate.claims, addresses, addresses[-1], math.inf, serve)
