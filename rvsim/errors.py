"""The errors that users are meant to read."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches


class RvsimError(Exception):
    """Something went wrong that is not a bug: shown without a traceback, exit status 1."""


@dataclass(frozen=True)
class Fault:
    """One thing wrong with an input. `cause` also says what would be right."""

    file: str
    place: str
    cause: str

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.place, self.cause) if part)


class InputError(RvsimError):
    """Bad input, with every fault that was found: exit status 2."""

    def __init__(self, *faults: Fault) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))


def refuse(file: object, place: str, cause: str) -> InputError:
    """An `InputError` with one fault."""
    return InputError(Fault(str(file), place, cause))


def nearest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or all of them."""
    names = list(known)
    if close := get_close_matches(word, names, n=1):
        return f"did you mean {close[0]!r}?"
    return "known: " + ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
