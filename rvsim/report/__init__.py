"""`report.html`: one file that works offline, for a run, a comparison or a siting result."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rvsim.errors import refuse
from rvsim.report.page import Page, write_page
from rvsim.report.run import run_page
from rvsim.report.siting import siting_page
from rvsim.runs.store import STORE, Store
from rvsim.runs.summary import summarise

__all__ = ["write_comparison_report", "write_report", "write_run_report", "write_siting_report"]
_COMPARISON, _SITING = "compare.json", "siting.json"


def write_report(folder: Path) -> Path:
    """Draw whatever the folder holds. Returns the page's path."""
    if (folder / STORE).is_file():
        with Store.read(folder) as store:
            return write_run_report(store, summarise(store))
    if (folder / _COMPARISON).is_file():
        return write_comparison_report(folder)
    if (folder / _SITING).is_file():
        return write_siting_report(folder)
    cause = f"there is nothing to report: name a folder with {STORE}, {_COMPARISON} or {_SITING}"
    raise refuse(folder, "", cause)


def write_run_report(store: Store, summary: dict[str, Any]) -> Path:
    return write_page(store.folder, run_page(store, summary))


def write_comparison_report(folder: Path) -> Path:
    """Also writes the page of any of its runs that has none."""
    # Loaded on use: it needs `rvsim.runs.compare`, which needs this module.
    from rvsim.report.comparison import comparison_page

    page = _page_of(folder / _COMPARISON, lambda got: comparison_page(folder, got, write_report))
    return write_page(folder, page)


def write_siting_report(folder: Path) -> Path:
    return write_page(folder, _page_of(folder / _SITING, siting_page))


def _page_of(path: Path, draw: Callable[[dict[str, Any]], Page]) -> Page:
    try:
        return draw(json.loads(path.read_bytes()))
    except (ValueError, LookupError, TypeError) as error:
        cause = f"it is damaged or was edited ({type(error).__name__}: {error})"
        raise refuse(path, "", f"{cause}; repeat the command that wrote it") from error
