"""Advancing many searches side by side, so that one call to the pool serves them all.

A search is a generator that yields the work it needs and is sent the result.
"""

from collections.abc import Callable, Generator, Sequence
from itertools import pairwise
from typing import Any, TypeVar

from rvsim.scheduling.pool import Pool, SolverCache

T = TypeVar("T")
Call = tuple[Callable[..., Any], *tuple[Any, ...]]  # a function of a SolverCache, and its arguments
Search = Generator[Sequence[Call], list[Any], T]  # one that yields calls for the pool


def run_batched(
    searches: Sequence[Generator[Any, Any, T]], serve: Callable[[dict[int, Any]], dict[int, Any]]
) -> list[T]:
    """Run the searches to their ends, and return their results.

    `serve` gets the waiting requests by search, and returns replies to at least one of them.
    """
    results: dict[int, T] = {}
    waiting: dict[int, Any] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(searches)))
    while replies:
        for k, reply in replies.items():
            try:
                waiting[k] = searches[k].send(reply)
            except StopIteration as stop:
                results[k] = stop.value
                waiting.pop(k, None)
        replies = serve(waiting) if waiting else {}
    return [results[k] for k in range(len(searches))]


def together(pool: Pool, searches: Sequence[Search[T]]) -> list[T]:
    """Run searches that yield calls, with one `pool.map` for each round of them."""

    def serve(waiting: dict[int, Sequence[Call]]) -> dict[int, list[Any]]:
        results = iter(pool.map(_call, [call for calls in waiting.values() for call in calls]))
        return {k: [next(results) for _ in calls] for k, calls in waiting.items()}

    return run_batched(searches, serve)


def ask(work: Callable[..., T], *arguments: Any) -> Search[T]:
    """Return a search that makes one call."""
    (result,) = yield [(work, *arguments)]
    return result


def _call(solvers: SolverCache, call: Call) -> Any:
    return call[0](solvers, *call[1:])


def even_slices(length: int, count: int) -> list[slice]:
    """Cut a sequence into at most `count` parts of nearly equal length."""
    count = max(min(count, length), 1)
    return [slice(*ends) for ends in pairwise(k * length // count for k in range(count + 1))]
