"""Defer Ctrl-C while Ipopt runs. Raised inside a callback, it is lost or crashes Ipopt."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_held: list[int] = []


def stop_wanted() -> bool:
    return bool(_held) and threading.current_thread() is threading.main_thread()


@contextmanager
def signals_held() -> Iterator[None]:
    """Defer the signals that raise KeyboardInterrupt. Only the main thread receives any."""
    stops = [
        stop
        for stop in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(stop) is signal.default_int_handler
        and threading.current_thread() is threading.main_thread()
    ]
    for stop in stops:
        signal.signal(stop, lambda number, _: _held.append(number))
    try:
        yield
    finally:
        for stop in stops:
            signal.signal(stop, signal.default_int_handler)
        if stop_wanted():
            _held.clear()
            raise KeyboardInterrupt
