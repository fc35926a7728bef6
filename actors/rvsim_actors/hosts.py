"""Plain core objects as Ray actors."""

import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from rvsim.errors import RvsimError

# A call that kills its actor this often is at fault itself.
_RETRIES = 4
# Ray puts an actor that reserves nothing on a node at random, whichever it is asked for.
_TOKEN_BYTES = 2**20


@ray.remote(num_cpus=0, memory=_TOKEN_BYTES, max_restarts=-1)
class _Host:
    """All that changes comes with each call, so a restart loses nothing and a retry is harmless."""

    def __init__(self) -> None:
        self._held: Any = None

    def build(self, recipe: tuple[Callable[..., Any], tuple[Any, ...]]) -> None:
        self._held = recipe[0](*recipe[1])

    @ray.method(max_task_retries=-1)
    def call(self, question: bytes) -> bytes | None:
        """None asks to be built: the actor is new or has been restarted.

        Ray retries without limit, as it may take a minute to declare a node dead and restart the
        actor elsewhere. A call cannot kill it for ever: the restarted actor answers None.
        Both sides pickle for themselves, which for many small arrays is quicker than Ray's way.
        """
        if self._held is None:
            return None
        method, arguments = pickle.loads(question)
        return pickle.dumps((os.getpid(), getattr(self._held, method)(*arguments)), 5)


class Lost(RvsimError):
    """Ray gave up on a call."""


def fetched(reference: Any, role: str) -> Any:
    """A result, or the error that the same call would have raised in this process."""
    try:
        return ray.get(reference)
    except ray.exceptions.RayTaskError as error:
        raise error.cause from error
    except ray.exceptions.RayError as error:
        raise Lost(f"Ray lost the {role}: {str(error).splitlines()[0]}") from error


@dataclass(frozen=True)
class Call:
    question: bytes
    reference: Any


class Actor:
    """A stand-in for `build(*arguments)`: calling a method calls the actor's and waits."""

    def __init__(
        self, role: str, build: Callable[..., Any], arguments: tuple[Any, ...], node: str
    ) -> None:
        """It lives on `node` for as long as that does."""
        self.role, self.restarts, self.pid = role, 0, 0
        self._recipe = ray.put((build, arguments))
        place = NodeAffinitySchedulingStrategy(node, soft=True)
        self._handle = _Host.options(scheduling_strategy=place).remote()  # type: ignore[attr-defined]
        self._handle.build.remote(self._recipe)  # not awaited, so that actors start side by side

    def send(self, method: str, *arguments: Any) -> Call:
        return self._ask(pickle.dumps((method, arguments), 5))

    def _ask(self, question: bytes) -> Call:
        return Call(question, self._handle.call.remote(question))

    def receive(self, call: Call) -> Any:
        name = f"{self.role} actor"
        for _ in range(_RETRIES):
            if (answer := fetched(call.reference, name)) is not None:
                self.pid, result = pickle.loads(answer)
                return result
            with suppress(Lost):  # again, so the next answer is None too
                fetched(self._handle.build.remote(self._recipe), name)
            self.restarts += 1
            call = self._ask(call.question)
        raise RvsimError(f"the {name} keeps dying")

    def _call(self, method: str, *arguments: Any) -> Any:
        return self.receive(self.send(method, *arguments))

    def __getattr__(self, method: str) -> Callable[..., Any]:
        if method.startswith("_"):
            raise AttributeError(method)
        return partial(self._call, method)

    def end(self) -> None:
        ray.kill(self._handle)
