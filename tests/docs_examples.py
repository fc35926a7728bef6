"""Run the docs' examples: `python -m tests.docs_examples [PAGE ...]`.

A page's `sh` and `python` blocks run in order in one scratch folder. A block with a title is first
written to the file of that name. Relative links must lead somewhere.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\((?!\w+:)([^)#]+)[^)]*\)")
RUNNERS = {"sh": ["bash", "-euo", "pipefail", "-c"], "python": [sys.executable, "-c"]}


def check(page):
    """Yields whether each link and example is good."""
    text = page.read_text()
    for link in LINK.findall(BLOCK.sub("", text)):
        if not (page.parent / link).exists():
            print(f"{page}: the link to {link} leads nowhere")
            yield False
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(
            ROOT / "examples",
            Path(folder, "examples"),
            ignore=shutil.ignore_patterns("node_modules"),
        )
        for language, title, body in BLOCK.findall(text):
            if title:
                Path(folder, title).write_text(body)
            elif language in RUNNERS:
                done = subprocess.run(
                    [*RUNNERS[language], body],
                    cwd=folder,
                    env=os.environ | {"PATH": path},
                    capture_output=True,
                    text=True,
                    timeout=900,
                )
                if done.returncode:
                    print(f"{page}: this failed:\n{body}{done.stdout}{done.stderr}")
                yield done.returncode == 0


if __name__ == "__main__":
    pages = [*map(Path, sys.argv[1:])] or [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/**/*.md"))]
    results = [good for page in pages for good in check(page)]
    print(f"docs: {sum(results)} passed, {len(results) - sum(results)} failed")
    sys.exit(not results or not all(results))
