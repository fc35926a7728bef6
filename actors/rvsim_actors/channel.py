"""A private socket between the driver and an actor on its machine.

Ray's own call passes through several threads on each side, and costs more than a power flow of a
small grid. The channel is only a short cut: whatever goes wrong on it, the call is left to Ray.
"""

import socket
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection

from rvsim_actors.progress import POLL_SECONDS


def connect_and_serve(path: str, answer: Callable[[bytes], bytes | None]) -> None:
    """In the actor: connect to the driver, and answer it from a thread until it hangs up."""
    with suppress(OSError), socket.socket(socket.AF_UNIX) as link:
        link.connect(path)
        threading.Thread(
            target=_serve, args=(Connection(link.detach()), answer), daemon=True
        ).start()


def _serve(connection: Connection, answer: Callable[[bytes], bytes | None]) -> None:
    # A call that raises hangs up. It raises again through Ray, which brings the error across.
    with connection, suppress(Exception):
        while reply := answer(connection.recv_bytes()):
            connection.send_bytes(reply)


class SocketChannel:
    """The driver's end. Any thread may use it."""

    def __init__(self, request_connection: Callable[[str], object]) -> None:
        self._request_connection, self._lock = request_connection, threading.Lock()
        self._connection: Connection | None = None
        self._possible = True

    def ask(self, request: bytes, waiting: Callable[[], None] | None = None) -> bytes | None:
        """Send a request and return the reply, or None if the channel is down.

        `waiting` is called at intervals until the reply comes.
        """
        with self._lock:
            connection, self._connection = self._connection, None
            if connection is None:
                return None
            with suppress(OSError, EOFError):
                connection.send_bytes(request)
                while waiting and not connection.poll(POLL_SECONDS):
                    waiting()
                reply = connection.recv_bytes()
                self._connection = connection  # not if interrupted: a reply may be half read
                return reply
            return None

    def reconnect(self) -> None:
        """Connect if need be. The socket is private to this user, and unnamed once connected."""
        with self._lock:
            if self._connection is not None or not self._possible:
                return
            try:
                with (
                    tempfile.TemporaryDirectory() as folder,
                    socket.socket(socket.AF_UNIX) as listener,
                ):
                    listener.bind(path := f"{folder}/channel")
                    listener.listen(1)
                    self._request_connection(path)
                    listener.setblocking(False)
                    link = listener.accept()[0]
                    link.setblocking(True)
                    self._connection = Connection(link.detach())
            except OSError:  # the actor has another user or container, or the path is too long
                self._possible = False
