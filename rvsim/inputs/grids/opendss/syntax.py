"""Splits OpenDSS's script language into commands and their parameters."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_VALUE = r"""
    "[^"]*"? | '[^']*'? | \([^)]*\)? | \[[^\]]*\]? | \{[^}]*\}?  # an open quote ends with the line
    | (?:[^\s,=!/] | /(?!/))+
"""
_PARAMETER = re.compile(
    rf"[\s,]* (?: !.* | //.* | (?: ({_VALUE}) \s* = \s* )? ({_VALUE})? ) =?", re.VERBOSE
)
_CLOSING = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}


class Parameter(NamedTuple):
    """One `name=value`, or a value alone."""

    name: str  # in lower case; empty if the value is known by its place
    value: str  # without its quotes
    quote: str = ""  # the mark that opened it. Within any, OpenDSS reads arithmetic.

    def written(self) -> str:
        value = f"{self.quote}{self.value}{_CLOSING.get(self.quote, '')}"
        return f"{self.name}={value}" if self.name else value


def parameters(text: str) -> list[Parameter]:
    found = []
    for name, value in _PARAMETER.findall(text):
        if value[:1] in _CLOSING:
            inner = value[1:].removesuffix(_CLOSING[value[0]])
            found.append(Parameter(name.lower(), inner, value[0]))
        elif value:
            found.append(Parameter(name.lower(), value))
    return found


def commands(text: str) -> Iterator[tuple[int, list[Parameter]]]:
    """Yield each line that has a command, with its number. A block comment takes whole lines."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif found := parameters(f"~ {line[1:]}" if line.startswith("~") else line):
            yield number, found


def completed(word: str, names: Sequence[str]) -> str | None:
    """Return the name that a word stands for: itself, or the first that it is the start of."""
    word = word.lower()
    return word if word in names else next((n for n in names if n.startswith(word)), None)
