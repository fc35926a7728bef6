"""Several searches advancing side by side, so that one call to the pool serves them all."""

from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

from rvsim.scheduling.pool import Pool, SolverCache

T = TypeVar("T")
Call = tuple[Callable[..., Any], *tuple[Any, ...]]  # a function of a workbench, and its arguments
Search = Generator[Sequence[Call], list[Any], T]  # it yields calls, and is sent their results


def _call(solvers: SolverCache, call: Call) -> Any:
    return call[0](solvers, *call[1:])


def ask(work: Callable[..., T], *arguments: Any) -> Search[T]:
    (result,) = yield [(work, *arguments)]
    return result


def together(pool: Pool, searches: Sequence[Search[T]]) -> list[T]:
    finished: dict[int, T] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(searches)))
    while answers:
        asked = {}
        for k, answer in answers.items():
            try:
                asked[k] = searches[k].send(answer)
            except StopIteration as stop:
                finished[k] = stop.value
        results = iter(pool.map(_call, [call for calls in asked.values() for call in calls]))
        answers = {k: [next(results) for _ in calls] for k, calls in asked.items()}
    return [finished[k] for k in range(len(searches))]
