"""Start a gateway, and run it until it is stopped."""

import asyncio
import signal
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from rvsim_services.gateways.control import Control, Rights
from rvsim_services.gateways.link import Link, ServerAccess, first_to_end
from rvsim_services.gateways.point_map import Claims, MappedPoint, read_map, write_map


@dataclass(frozen=True)
class Protocol:
    """What differs between the gateways."""

    claims: Claims
    addresses: range  # those that a map may use
    last_default_address: int  # in a new map
    patience_seconds: float  # how long a command waits for a server that went away under it
    serve: Callable[[Control, list[MappedPoint]], Awaitable[None]]


def run(
    protocol: Protocol,
    access: ServerAccess,
    rights: Rights,
    path: Path,
    read_text: Callable[[Path], str],
    say: Callable[[str], None],
) -> None:
    with suppress(asyncio.CancelledError):
        asyncio.run(_run(protocol, access, rights, path, read_text, say))


async def _run(
    protocol: Protocol,
    access: ServerAccess,
    rights: Rights,
    path: Path,
    read_text: Callable[[Path], str],
    say: Callable[[str], None],
) -> None:
    task = asyncio.current_task()
    assert task is not None
    for stop in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(stop, task.cancel)
    link = Link(access, protocol.patience_seconds)
    control = Control(link, rights)

    async def serve(rows: list[MappedPoint]) -> None:
        await link.until(lambda: link.online)
        await control.take_lease()
        await protocol.serve(control, rows)

    async with link.channel:
        await link.open()
        if not path.exists():
            left_out = write_map(path, link.points, protocol.last_default_address)
            say(f"wrote {path}")
            if left_out:
                say(f"its last {left_out} points have no address, as the protocol has too few")
        rows = read_map(path, read_text(path), link.points, protocol.claims, protocol.addresses)
        pace = "real time" if link.run.settings.speed else "lock-step"
        say(f"{link.run.id}: {link.run.scenario} in {pace}; {len(rows)} points from {path}")
        try:
            await first_to_end(
                link.follow(row.id for row in rows), serve(rows), control.keep_lease()
            )
        finally:
            await control.leave()
