"""Notices and progress for whoever started the work. Python callers get none by default."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Progress = Callable[[int, int], None]  # called with (done, total)


def no_progress(done: int, total: int) -> None:
    """A `Progress` that shows nothing."""


class Listener:
    """A listener that ignores everything. The command line's subclass prints."""

    names_flags = False  # whether messages name options as `--days` or as `days`

    def notice(self, text: str) -> None:
        """Show something that was assumed, filled in or left out."""

    def progress(self, title: str) -> AbstractContextManager[Progress]:
        """Show the progress of one job for the length of a `with` block."""
        return nullcontext(no_progress)

    def solved(self, count: int) -> None:
        """Count finished solves, which show that a long plan is moving."""

    def falling_back(self) -> None:
        """Show that Ipopt is taking solves over, which explains why a plan is slow."""


_SILENT = Listener()
_listener = ContextVar[Listener]("listener")


def listener() -> Listener:
    return _listener.get(_SILENT)


@contextmanager
def listening(new: Listener) -> Iterator[None]:
    """Send this thread's feedback to `new` for the length of the block."""
    token = _listener.set(new)
    try:
        yield
    finally:
        _listener.reset(token)


def notice(*texts: str) -> None:
    for text in texts:
        listener().notice(text)


def progress(title: str) -> AbstractContextManager[Progress]:
    return listener().progress(title)


def solved(count: int = 1) -> None:
    listener().solved(count)


def falling_back() -> None:
    listener().falling_back()
