"""Split a case file into tokens. For speed, a matrix of plain numbers is one token."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rvsim.arrays import Floats


class NotUnderstood(Exception):
    """An error for MATLAB code that the reader cannot evaluate, with its line."""

    def __init__(self, cause: str, line: int = 0) -> None:
        super().__init__(cause)
        self.cause, self.line = cause, line


class Token(NamedTuple):
    """A value, name or sign in a case file."""

    kind: str  # "value", "name", "eof", or the sign itself
    value: Any
    line: int
    spaced: bool  # blanks come before it, which matters between brackets


_TOKEN = re.compile(
    r"""(?P<blank>(?:[^\S\n]+|[\u200b\ufeff]|[%\#].*|\.\.\..*\n?)++)
    |(?P<number>(?:\d+(?:\.(?![*/^']|\.\.))?\d*|\.\d+)(?:[eEdD][+-]?\d+)?(?!\w))
    |(?P<name>[A-Za-z]\w*)
    |(?P<sign>\.[*/^']|[=~!<>]=|&&|\|\||[-+*/^'=~!<>&|()\[\]{},;:.\n])""",
    re.VERBOSE,
)
_TEXT = re.compile(r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\"""")
_PLAIN_TABLE = re.compile(r"\[((?:[-+\d\s,;eE]++|\.\.\..*|\.|[%#].*|[Ii]nf|NaN|nan)*+)\]")
_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_ENDS_OPERAND = {"value", "name", ")", "]", "}", "'", ".'"}
_TOKEN_LIMIT = 3_000_000


def tokens(text: str) -> Iterator[Token]:
    text = _without_block_comments(text)
    at, line, spaced, last = 0, 1, False, ""
    for _ in range(_TOKEN_LIMIT):
        if at == len(text):
            yield Token("eof", None, line, spaced)
            return
        kind, value, end = _next(text, at, line, last in _ENDS_OPERAND and not spaced)
        if kind != "blank":
            yield Token(kind, value, line, spaced)
            last = kind
        at, line, spaced = end, line + text.count("\n", at, end), kind == "blank"
    raise NotUnderstood("the file has too many terms; write tables as plain numbers", line)


def _next(text: str, at: int, line: int, after_operand: bool) -> tuple[str, Any, int]:
    first = text[at]
    if first == '"' or (first == "'" and not after_operand):
        if not (found := _TEXT.match(text, at)):
            raise NotUnderstood("a quotation mark is not closed", line)
        return "value", found[0][1:-1].replace(first * 2, first), found.end()
    if (found := _PLAIN_TABLE.match(text, at)) and (table := _table(found[1])) is not None:
        return "value", table, found.end()
    if not (found := _TOKEN.match(text, at)):
        raise NotUnderstood(f"{text[at : at + 20].split()[0]!r} is not understood", line)
    if found.lastgroup == "number":
        return "value", np.array([[float(found[0].lower().replace("d", "e"))]]), found.end()
    if found.lastgroup == "sign":
        return found[0].replace("!", "~"), found[0], found.end()
    return str(found.lastgroup), found[0], found.end()


def _table(body: str) -> Floats | None:
    """Parse a matrix of plain numbers, or return None if it needs the full parser."""
    body = re.sub(r"\.\.\..*\n?", " ", re.sub(r"[%#].*", "", body))
    if re.search(r",\s*,", body):
        return None
    rows = [row for row in body.replace(",", " ").replace(";", "\n").split("\n") if row.strip()]
    try:
        return np.loadtxt(rows, ndmin=2) if rows else np.zeros((0, 0))
    except ValueError:
        return None


def _without_block_comments(text: str) -> str:
    """Remove nested block comments, keeping their line ends so that line numbers hold."""
    if "%{" not in text and "#{" not in text:
        return text
    kept, depth, start = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{":
            if not depth:
                kept.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if not depth:
                kept.append("\n" * text.count("\n", start, mark.end()))
                start = mark.end()
    return "".join(kept) + ("" if depth else text[start:])
