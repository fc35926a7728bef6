"""Start the control room: by `rvsim gateway web`, or in a process of its own beside a server."""

import asyncio
import pickle
import signal
import socket
import ssl
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import rvsim
from rvsim.errors import refuse
from rvsim_services.gateways.link import ServerAccess
from rvsim_services.server.monitoring import json_logs
from rvsim_services.server.security import Endpoint, Tokens, checked_access

_EVERY_INTERFACE = ("0.0.0.0", "::")


@dataclass(frozen=True)
class PageAccess:
    """Where the page listens, and who may open it."""

    listen: Endpoint
    host_names: tuple[str, ...]
    chain_and_key: tuple[Path, Path] | None
    tokens: Tokens | None

    def url(self, listener: socket.socket) -> str:
        scheme, port = "https" if self.chain_and_key else "http", listener.getsockname()[1]
        return f"{scheme}://{Endpoint(self.host_names[0], port)}/"


def checked_page(
    flag: str,
    listen: str,
    host_names: Sequence[str] | None,
    tls_cert: Path | None,
    tls_key: Path | None,
    tokens: Path | None,
    insecure: bool,
) -> PageAccess:
    """Hold the page to the server's rules of access, before anything is bound."""
    access = checked_access(listen, None, tls_cert, tls_key, tokens, insecure, flag)
    if find_spec("aiohttp") is None:
        raise refuse("", "", "the control room is an extra: pip install 'rvsim[web]'")
    own = socket.gethostname() if access.listen.host in _EVERY_INTERFACE else access.listen.host
    names = tuple(name.lower() for name in (*(host_names or ()), own))
    tls = (tls_cert, tls_key) if tls_cert and tls_key else None
    return PageAccess(access.listen, names, tls, access.tokens)


def run(
    page: PageAccess,
    listener: socket.socket,
    server: ServerAccess,
    controller: str = "web",
    read_only: bool = False,
    ready: Callable[[], None] = lambda: None,
    lifeline: int | None = None,
) -> None:
    """Serve the page until Ctrl-C, SIGTERM, or the end of the pipe `lifeline`."""
    from rvsim_services.gateways.web import app, guard

    tls = None
    if page.chain_and_key:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(*page.chain_and_key)
    rules = guard.Guard(
        frozenset(page.host_names), page.tokens.role if page.tokens else None, read_only
    )
    site = app.Site(listener, tls, rules, Path(rvsim.__file__).with_name("report") / "diagram")

    async def serve() -> None:
        loop = asyncio.get_running_loop()
        serving = asyncio.create_task(app.serve(site, server, controller, ready))
        for stop in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(stop, serving.cancel)
        if lifeline is not None:
            loop.add_reader(lifeline, lambda: loop.remove_reader(lifeline) and serving.cancel())
        await serving

    with json_logs(), suppress(asyncio.CancelledError):
        asyncio.run(serve())


@contextmanager
def beside_server(page: PageAccess) -> Iterator[Callable[[str, str | None], str]]:
    """Yield a function that gives the page its server and a token, and returns the page's URL.

    Its own process keeps it from slowing the run. That ends with this one, even if this is killed.
    """
    with page.listen.bind("--web") as listener:
        url, descriptor = page.url(listener), listener.fileno()
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            pass_fds=[descriptor],
            start_new_session=True,
        )

    def connect(address: str, token: str | None) -> str:
        assert child.stdin is not None
        child.stdin.write(pickle.dumps((page, descriptor, ServerAccess(address, token=token))))
        child.stdin.flush()
        return url

    with child:
        yield connect


if __name__ == "__main__":
    with suppress(EOFError):  # the server did not start
        given, inherited, told = pickle.load(sys.stdin.buffer)
        run(given, socket.socket(fileno=inherited), told, lifeline=sys.stdin.fileno())
