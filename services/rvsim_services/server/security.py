"""Where the server listens, and who may call it."""

import hashlib
import ipaddress
import re
import secrets
import socket
import ssl
from dataclasses import dataclass
from pathlib import Path

from grpc import StatusCode

from rvsim.errors import refuse
from rvsim.inputs.files import read_bytes, read_text
from rvsim_services.server.rejections import Rejected

_TOKEN = re.compile(r"(read|operate)\s+([!-~]{16,256})")


@dataclass(frozen=True)
class Endpoint:
    """A host and port to listen on."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str, option: str) -> "Endpoint":
        """Parse HOST:PORT. A port without a host means loopback."""
        found = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]:|([\w.-]*):)?([0-9]{1,5})", text, re.ASCII)
        if found is None or int(found[3]) > 65535:
            raise refuse("", option, f"write HOST:PORT, as in 127.0.0.1:50051, not {text!r}")
        return cls(found[1] or found[2] or "127.0.0.1", int(found[3]))

    @property
    def loopback(self) -> bool:
        """Whether the host is a loopback address or `localhost`. Names are never resolved."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    def check_free(self, option: str) -> None:
        """Check that the port can be bound, before a run is created. gRPC would give no cause."""
        self.bind(option).close()

    def bind(self, option: str) -> socket.socket:
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            return socket.create_server((self.host, self.port), family=family)
        except OSError as error:
            raise refuse("", option, f"cannot listen on {self}: {error.strerror}") from None

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()


class Tokens:
    """Tokens are looked up by their hashes, which prevents timing attacks."""

    def __init__(self, path: Path) -> None:
        self._roles: dict[bytes, str] = {}
        for number, line in enumerate(map(str.strip, read_text(path, 1).split("\n")), 1):
            if not line or line.startswith("#"):
                continue
            if (found := _TOKEN.fullmatch(line)) is None:
                cause = "write `read` or `operate`, then a token of 16 to 256 ASCII characters"
                raise refuse(path, f"line {number}", cause)
            if self._roles.setdefault(_digest(found[2]), found[1]) != found[1]:
                raise refuse(path, f"line {number}", "this token has another role already")
        if not self._roles:
            raise refuse(path, "", "there is no token; write a line such as `operate TOKEN`")

    def issue(self) -> str:
        """Return a new `operate` token, which lasts as long as this process."""
        self._roles[_digest(token := secrets.token_hex())] = "operate"
        return token

    def role(self, authorization: str | None) -> str | None:
        """Return "read" or "operate" for the header `Bearer TOKEN`, or None if it is not valid."""
        scheme, _, token = (authorization or "").partition(" ")
        return self._roles.get(_digest(token.strip())) if scheme.lower() == "bearer" else None

    def check(self, authorization: str | None, reads: bool) -> bool:
        """Reject a token that does not allow the call. Return whether it may change a run."""
        if (role := self.role(authorization)) is None:
            cause = "send a valid token as the metadata `authorization: Bearer TOKEN`"
            raise Rejected(StatusCode.UNAUTHENTICATED, cause)
        if role == "read" and not reads:
            raise Rejected(StatusCode.PERMISSION_DENIED, "this token is read-only")
        return role == "operate"


@dataclass(frozen=True)
class Access:
    """The server's addresses, TLS key and tokens."""

    listen: Endpoint
    metrics: Endpoint | None
    key_and_chain: tuple[bytes, bytes] | None
    tokens: Tokens | None


def checked_access(
    listen: str,
    metrics: str | None,
    tls_cert: Path | None,
    tls_key: Path | None,
    tokens: Path | None,
    insecure: bool,
    flag: str = "--listen",
) -> Access:
    """Validate the access options. Beyond loopback they need TLS and tokens, or `insecure`."""
    api = Endpoint.parse(listen, flag)
    gauges = None if metrics is None else Endpoint.parse(metrics, "--metrics")
    if not (api.loopback or insecure or (tls_cert and tls_key and tokens)):
        cause = "give --tls-cert, --tls-key and --tokens, or let anybody in with --insecure"
        raise refuse("", flag, f"{api} is not loopback: {cause}")
    if gauges and not (gauges.loopback or insecure):
        cause = "metrics have no TLS and no token, so that needs --insecure"
        raise refuse("", "--metrics", f"{gauges} is not loopback: {cause}")
    return Access(
        api, gauges, _key_and_chain(tls_cert, tls_key), Tokens(tokens) if tokens else None
    )


def _key_and_chain(cert: Path | None, key: Path | None) -> tuple[bytes, bytes] | None:
    if cert is None and key is None:
        return None
    if cert is None or key is None:
        raise refuse("", "--tls-cert", "give both --tls-cert and --tls-key")
    pair = read_bytes(key, 1), read_bytes(cert, 1)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(cert, key, password="")
    except ssl.SSLError:
        cause = f"this and {key} must be a PEM certificate and its own key, with no password"
        raise refuse(cert, "", cause) from None
    return pair
