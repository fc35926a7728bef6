"""The short cut to an actor, with a thread in the actor's place."""

import os
import stat
from concurrent.futures import ThreadPoolExecutor

from rvsim_actors.channel import SocketChannel, connect_and_serve


def answer(request):
    if request == b"raise":
        raise ValueError
    return None if request == b"unbuilt" else request[::-1]


def connected(seen=None):
    def request_connection(path):
        if seen is not None:
            seen.append((path, stat.S_IMODE(os.stat(os.path.dirname(path)).st_mode)))
        connect_and_serve(path, answer)

    channel = SocketChannel(request_connection)
    channel.reconnect()
    return channel


def test_each_thread_gets_its_own_answer_whatever_its_size():
    channel, requests = connected(), [os.urandom(3**k) for k in range(15)] * 3
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(channel.ask, requests)) == [q[::-1] for q in requests]


def test_a_call_without_an_answer_takes_it_down_until_it_is_mended():
    channel = connected()
    for request in (b"raise", b"unbuilt"):
        assert channel.ask(request) is None
        assert channel.ask(b"ab") is None
        channel.reconnect()
        assert channel.ask(b"ab") == b"ba"


def test_its_name_is_private_and_gone_once_connected():
    seen = []
    connected(seen).reconnect()
    ((path, mode),) = seen
    assert mode == 0o700
    assert not os.path.exists(os.path.dirname(path))


def test_an_actor_that_cannot_dial_is_asked_only_once():
    asked = []
    channel = SocketChannel(
        lambda path: (asked.append(path), connect_and_serve(path + "-elsewhere", answer))
    )
    for _ in range(3):
        channel.reconnect()
        assert channel.ask(b"ab") is None
    assert len(asked) == 1
