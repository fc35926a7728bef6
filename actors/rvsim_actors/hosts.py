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

from rvsim import feedback
from rvsim.errors import RvsimError
from rvsim_actors.progress import POLL_SECONDS, SolveCounter, SolveWatcher

# A call that kills its actor this often is at fault itself.
_RETRIES = 4
# Ray puts an actor that reserves nothing on a node at random, whichever it is asked for.
_TOKEN_BYTES = 2**20


@ray.remote(num_cpus=0, memory=_TOKEN_BYTES, max_restarts=-1)
class _Host:
    """Holds one object. All state comes with each call, so restarts and retries are harmless."""

    def __init__(self, progress_key: str) -> None:
        self._held: Any = None
        self._counter = SolveCounter(progress_key)

    def build(self, recipe: tuple[Callable[..., Any], tuple[Any, ...]]) -> None:
        self._held = recipe[0](*recipe[1])

    @ray.method(max_task_retries=-1)
    def call(self, request: bytes) -> bytes | None:
        """Return the reply, or None if the actor is new or restarted and must be built.

        Ray retries without limit, as it may take a minute to declare a node dead and restart the
        actor elsewhere. A call cannot kill it for ever: the restarted actor answers None.
        Both sides pickle for themselves, which for many small arrays is quicker than Ray's way.
        """
        if self._held is None:
            return None
        method, arguments = pickle.loads(request)
        with feedback.listening(self._counter):
            result, failure = None, None
            try:
                result = getattr(self._held, method)(*arguments)
            except RvsimError as error:  # an answer, so a plan that fails is not made twice
                failure = error
            return pickle.dumps((os.getpid(), result, failure), 5)


class LostCall(RvsimError):
    """Ray gave up on a call."""


def result_of(reference: Any, role: str, poll: Callable[[], None] = lambda: None) -> Any:
    """Return a call's result, or raise the error that it would have raised in this process.

    `poll` is called now and then while the result is awaited.
    """
    try:
        while True:
            with suppress(ray.exceptions.GetTimeoutError):
                return ray.get(reference, timeout=POLL_SECONDS)
            poll()
    except ray.exceptions.RayTaskError as error:
        raise error.cause from error
    except ray.exceptions.RayError as error:
        raise LostCall(f"Ray lost the {role}: {str(error).splitlines()[0]}") from error


@dataclass(frozen=True)
class Call:
    """A call in flight, with its request in case it must be made again."""

    request: bytes
    reference: Any


class Actor:
    """A proxy for `build(*arguments)`: calling a method calls the actor's and waits."""

    def __init__(
        self,
        role: str,
        build: Callable[..., Any],
        arguments: tuple[Any, ...],
        node: str,
    ) -> None:
        """Start the actor on `node`, if that is alive."""
        self.role, self.restarts, self.pid = role, 0, 0
        self._watcher = SolveWatcher()
        self._expected: Call | None = None
        self._recipe = ray.put((build, arguments))
        place = NodeAffinitySchedulingStrategy(node, soft=True)
        self._handle = _Host.options(scheduling_strategy=place).remote(self._watcher.key)  # type: ignore[attr-defined]
        self._handle.build.remote(self._recipe)  # not awaited, so that actors start side by side

    def send(self, method: str, *arguments: Any) -> Call:
        request, expected = pickle.dumps((method, arguments), 5), self._expected
        return expected if expected and expected.request == request else self._ask(request)

    def expect(self, method: str, *arguments: Any) -> None:
        """Start a call that is likely to be made next, so that its answer is ready by then."""
        self._expected = self.send(method, *arguments)

    def _ask(self, request: bytes) -> Call:
        return Call(request, self._handle.call.remote(request))

    def receive(self, call: Call) -> Any:
        name = f"{self.role} actor"
        for _ in range(_RETRIES):
            if (answer := result_of(call.reference, name, self._watcher.poll)) is not None:
                return self._read(answer)
            with suppress(LostCall):  # again, so the next answer is None too
                result_of(self._handle.build.remote(self._recipe), name)
            self.restarts, self._expected = self.restarts + 1, None
            call = self._ask(call.request)
        raise RvsimError(f"the {name} keeps dying")

    def _read(self, answer: bytes) -> Any:
        self.pid, result, failure = pickle.loads(answer)
        if failure is not None:
            raise failure
        return result

    def _call(self, method: str, *arguments: Any) -> Any:
        return self.receive(self.send(method, *arguments))

    def __getattr__(self, method: str) -> Callable[..., Any]:
        if method.startswith("_"):
            raise AttributeError(method)
        return partial(self._call, method)

    def end(self) -> None:
        ray.kill(self._handle)
        self._watcher.close()
