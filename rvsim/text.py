"""Lists and names as they are written in messages, notes and files."""

import re
from collections.abc import Iterable

_UNSEEN = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def listed(items: Iterable[object], most: int | None = 5) -> str:
    """Join items with commas. Beyond `most`, the rest are only counted."""
    words = list(map(str, items))
    more = f" and {len(words) - most} more" if most and len(words) > most else ""
    return ", ".join(words[:most]) + more


def one_line(text: str) -> str:
    """Replace control characters with spaces, so that a name cannot end a comment or a string."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def visible(text: str) -> str:
    """Escape the characters that a terminal would obey, or that hide or reorder others."""
    return _UNSEEN.sub(lambda found: ascii(found[0])[1:-1], text)
