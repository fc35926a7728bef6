"""The line number of each key in a TOML text, which tomllib does not report."""

import re

Key = tuple[str | int, ...]

_HEADER = re.compile(r"\s*(\[\[?)([^\[\]=,]+)\]\]?\s*(#.*)?")
_ASSIGNMENT = re.compile(r"""\s*([\w.\-"' ]+?)\s*=""")


def key_lines(text: str) -> dict[Key, int]:
    lines: dict[Key, int] = {}
    latest: dict[Key, int] = {}  # the index of the current entry in each array of tables
    table: Key = ()
    for number, line in enumerate(text.split("\n"), 1):
        if header := _HEADER.fullmatch(line):
            key: Key = ()
            for name in _names(header[2]):
                key = (*key, latest[key], name) if key in latest else (*key, name)
            if header[1] == "[[":
                latest[key] = latest.get(key, -1) + 1
                key = (*key, latest[key])
            table = key
        elif assignment := _ASSIGNMENT.match(line[:200]):
            key = (*table, *_names(assignment[1]))
        else:
            continue
        for length in range(1, len(key) + 1):
            lines.setdefault(key[:length], number)
    return lines


def _names(dotted: str) -> list[str]:
    return [name.strip(" \t\"'") for name in dotted.split(".")[:8]]
