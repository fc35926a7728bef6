"""Write TOML and its comments, so that users' names stay text."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any

from rvsim.errors import refuse
from rvsim.text import one_line

_WIDTH = 100


def comment_lines(text: str, bullet: str = "") -> list[str]:
    """Wrap text as TOML comments. Line breaks become spaces, so no name can end its comment."""
    indent = "# " + " " * len(bullet)
    return textwrap.wrap(
        one_line(text), _WIDTH, initial_indent=f"# {bullet}", subsequent_indent=indent
    )


def toml_value(value: Any) -> str:
    if isinstance(value, dict):
        return (
            "{ " + ", ".join(f"{toml_value(k)} = {toml_value(v)}" for k, v in value.items()) + " }"
        )
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    if not isinstance(value, str):
        return repr(value)
    if re.search("[\ud800-\udfff]", value):
        raise refuse(ascii(value), "", "this name is not UTF-8, so TOML cannot hold it; rename it")
    escaped = value.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in escaped) + '"'


def toml_list(key: str, values: Sequence[Any]) -> list[str]:
    """A TOML list, wrapped to the line width. The values must contain no spaces."""
    if len(line := f"{key} = {toml_value(list(values))}") <= _WIDTH:
        return [line]
    rows = textwrap.wrap(toml_value(list(values))[1:-1] + ",", _WIDTH - 2, break_on_hyphens=False)
    return [f"{key} = [", *(f"  {row}" for row in rows), "]"]


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}{'es' if noun[-1] in 'sh' else 's'}"
