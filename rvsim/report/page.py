"""Writing a page as one file, with its style and scripts inside it.

Only the runs of a comparison share one copy of Plotly, which is most of a page.
"""

import base64
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

from rvsim.errors import RvsimError
from rvsim.report.markup import Html, tag
from rvsim.store.folder import SHARED_PLOTLY
from rvsim.writing import replacing

REPORT = "report.html"
_HERE = Path(__file__).parent
_DIAGRAM = _HERE / "diagram"
_STYLES = (_HERE / "page.css", _DIAGRAM / "diagram.css")
_SCRIPTS = (
    *sorted(_DIAGRAM.glob("*.js")),
    *(_HERE / name for name in ("charts.js", "controls.js", "network.js")),
)
_PIECE_BYTES = 3 * 2**14  # whole groups of three, so that base64 pads only the last piece
# The policy has the browser refuse every request, but that for a shared script.
# Plotly saves a picture through data: and blob:.
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; \
script-src 'unsafe-inline'{shared}; style-src 'unsafe-inline'; img-src data: blob:">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
"""
_SHARED_SCRIPT = f"""<script src="../{SHARED_PLOTLY}"></script>
<script>window.Plotly || document.querySelector("header").append("The charts need \
{SHARED_PLOTLY} in the comparison's folder. To get a page that stands alone, run `rvsim report` on \
this run's folder.");</script>
"""


@dataclass(frozen=True)
class Page:
    """A report page: its title, the answer that leads it, and its sections."""

    title: str
    facts: Sequence[str]  # what was run
    answer: str
    body: Sequence[Html]
    packed: bytes | bytearray = (
        b""  # for its script; kept apart from the text, which is copied often
    )


def subject(scenario: str, grid: str) -> str:
    """Return what a page is titled after: the scenario, or its grid if it has the default name."""
    return grid if scenario == "scenario" else scenario


def _plotly_js() -> Path:
    """Find Plotly's script without importing Plotly, which takes longer than the report."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise RvsimError("the report needs Plotly: pip install plotly")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"


def _copy(path: Path, file: IO[str]) -> None:
    with path.open(encoding="utf-8", newline="") as script:
        shutil.copyfileobj(script, file)


def write_shared_plotly(folder: Path) -> None:
    with replacing(folder / SHARED_PLOTLY) as file:
        file.write("// Plotly, for the pages of this rvsim comparison's runs.\n")
        _copy(_plotly_js(), file)


def write_page(folder: Path, page: Page, shares_plotly: bool = False) -> Path:
    """Write the folder's page. One that `shares_plotly` finds it in the folder above."""
    head = _HEAD.format(shared=" 'self' file:" * shares_plotly)
    facts = tag("p", " · ".join(page.facts), class_="note")
    header = tag("header", tag("h1", page.title), facts, tag("p", page.answer, id="answer"))
    style = Html("".join(path.read_text("utf-8") for path in _STYLES))
    with replacing(folder / REPORT) as file:
        file.write(f"{head}{tag('title', f'{page.title} · rvsim')}\n{tag('style', style)}")
        file.write(f"</head>\n<body>\n{header}\n<noscript>The charts need JavaScript.</noscript>\n")
        file.writelines(f"{part}\n" for part in page.body)
        file.write('<script type="text/plain" id="packed">')
        for start in range(0, len(page.packed), _PIECE_BYTES):
            file.write(base64.b64encode(page.packed[start : start + _PIECE_BYTES]).decode())
        file.write("</script>\n")
        file.write(_SHARED_SCRIPT * shares_plotly)
        for path in [_plotly_js(), *_SCRIPTS][shares_plotly:]:
            file.write("<script>")
            _copy(path, file)
            file.write("</script>\n")
        file.write("</body></html>\n")
    return folder / REPORT


def provenance(result: dict[str, Any]) -> list[str]:
    """Return what made a summary or a comparison, as far as that was recorded."""
    version, digest = result.get("version"), result.get("scenario_digest") or ""
    return [f"rvsim {version}"] * bool(version) + [f"scenario digest {digest[:12]}"] * bool(digest)
