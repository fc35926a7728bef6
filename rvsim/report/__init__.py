"""`report.html`: one file that works offline, for a run, a comparison or a study.

A run's page is kept small. Its voltage map shows the 150 buses nearest to a limit, and the map and
the diagram (beyond 100,000 values) keep the worst of every few hours. It shows the 24 busiest
devices, six infeeds, the eight most loaded branches and the first 50 bad hours. The controls have
five digits and about 4 MB, the method's charts 0.6 MB, the tick charts 36,000 ticks, and a table
300 rows. `python -m tests.report.browser_check` tests the page in Chromium.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rvsim.errors import refuse
from rvsim.report.comparison import comparison_page
from rvsim.report.hosting import hosting_page
from rvsim.report.page import REPORT, Page, write_page, write_shared_plotly
from rvsim.report.run import run_page
from rvsim.report.siting import siting_page
from rvsim.results.savings import Baselines
from rvsim.results.summary import summarise
from rvsim.results.tables import write_results
from rvsim.store.store import STORE, Store

_COMPARISON, _SITING = "compare.json", "siting.json"
HOSTING = "hosting.json"


def write_report(folder: Path) -> Path:
    """Write the page of whatever the folder holds, and return its path."""
    if (folder / STORE).is_file():
        with Store.read(folder) as store:
            return write_run_report(store, baselines=Baselines(store.study, store.spec))
    if (folder / _COMPARISON).is_file():
        return write_comparison_report(folder)
    if (folder / _SITING).is_file():
        return write_siting_report(folder)
    if (folder / HOSTING).is_file():
        return write_hosting_report(folder)
    cause = f"there is nothing to report: name a folder with {STORE}, {_COMPARISON} or {_SITING}"
    raise refuse(folder, "", cause)


def write_run_report(
    store: Store, summary: dict[str, Any] | None = None, baselines: Baselines | None = None
) -> Path:
    """Write a run's page. With `baselines`, which take time to play, it has the savings."""
    return write_page(store.folder, run_page(store, summary or summarise(store), baselines))


def write_outputs(store: Store, with_savings: bool = False) -> dict[str, Any]:
    """Write a run's CSV and JSON files and its report, and return its summary."""
    summary = write_results(store)
    write_run_report(store, summary, Baselines(store.study, store.spec) if with_savings else None)
    return summary


class SharedBaselines:
    """Gives a comparison's runs their baselines, which are played once for each budget and seed."""

    def __init__(self) -> None:
        self._known: dict[tuple[int | None, int], Baselines] = {}

    def __call__(self, row: dict[str, Any], store: Store) -> Baselines:
        key = row["per_day"], store.spec.seed
        return self._known.setdefault(key, Baselines(store.study, store.spec))


def write_comparison_report(
    folder: Path, rewrite_runs: bool = False, shared: SharedBaselines | None = None
) -> Path:
    """Write a comparison's page, and each run's if it has none or with `rewrite_runs`."""
    baselines = shared or SharedBaselines()

    def draw(result: dict[str, Any]) -> Page:
        write_shared_plotly(folder)
        for row in (row for row in result["runs"] if not row.get("folder")):  # its own runs
            run = folder / row["run"]
            if (run / STORE).is_file() and (rewrite_runs or not (run / REPORT).exists()):
                with Store.read(run) as store:
                    page = run_page(store, summarise(store), baselines(row, store))
                write_page(run, page, shares_plotly=True)
        return comparison_page(folder, result, baselines)

    return write_page(folder, _page_of(folder / _COMPARISON, draw))


def write_siting_report(folder: Path) -> Path:
    return write_page(folder, _page_of(folder / _SITING, siting_page))


def write_hosting_report(folder: Path) -> Path:
    return write_page(folder, _page_of(folder / HOSTING, hosting_page))


def _page_of(path: Path, draw: Callable[[dict[str, Any]], Page]) -> Page:
    try:
        return draw(json.loads(path.read_bytes()))
    except (ValueError, LookupError, TypeError) as error:
        cause = f"it is damaged or was edited ({type(error).__name__}: {error})"
        raise refuse(path, "", f"{cause}; repeat the command that wrote it") from error
