"""What the benchmarks share: timing, and a result line that says whether its target is met."""

import os
import statistics
import time
from collections.abc import Callable

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")


def seconds(work: Callable[[], object], repeats: int = 3, warm_up: bool = True) -> float:
    """The median wall time of `work`."""
    if warm_up:
        work()
    taken = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        taken.append(time.perf_counter() - start)
    return statistics.median(taken)


def report(
    what: str,
    figure: float,
    detail: str = "",
    *,
    at_least: float | None = None,
    at_most: float | None = None,
) -> None:
    target = verdict = ""
    if at_least is not None:
        target, verdict = f">= {at_least:g}", "met" if figure >= at_least else "MISSED"
    if at_most is not None:
        target, verdict = f"<= {at_most:g}", "met" if figure <= at_most else "MISSED"
    print(f"| {what} | {figure:.3g} | {target} | {verdict} | {detail} |", flush=True)
