"""The short cut to an actor, with a thread in the actor's place."""

import os
import stat
from concurrent.futures import ThreadPoolExecutor

from rvsim_actors.line import Line, dial


def answer(question):
    if question == b"raise":
        raise ValueError
    return None if question == b"unbuilt" else question[::-1]


def connected(seen=None):
    def have_dialled(path):
        if seen is not None:
            seen.append((path, stat.S_IMODE(os.stat(os.path.dirname(path)).st_mode)))
        dial(path, answer)

    line = Line(have_dialled)
    line.mend()
    return line


def test_each_thread_gets_its_own_answer_whatever_its_size():
    line, questions = connected(), [os.urandom(3**k) for k in range(15)] * 3
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(line.ask, questions)) == [q[::-1] for q in questions]


def test_a_call_without_an_answer_takes_it_down_until_it_is_mended():
    line = connected()
    for question in (b"raise", b"unbuilt"):
        assert line.ask(question) is None
        assert line.ask(b"ab") is None
        line.mend()
        assert line.ask(b"ab") == b"ba"


def test_its_name_is_private_and_gone_once_connected():
    seen = []
    connected(seen).mend()
    ((path, mode),) = seen
    assert mode == 0o700
    assert not os.path.exists(os.path.dirname(path))


def test_an_actor_that_cannot_dial_is_asked_only_once():
    asked = []
    line = Line(lambda path: (asked.append(path), dial(path + "-elsewhere", answer)))
    for _ in range(3):
        line.mend()
        assert line.ask(b"ab") is None
    assert len(asked) == 1
