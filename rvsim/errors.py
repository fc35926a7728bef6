"""The errors that users are meant to read."""

import shlex
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Integral
from os import PathLike

from rvsim.feedback import listener


class RvsimError(Exception):
    """An expected failure, which is not a bug. Commands show it and exit with status 1."""


@dataclass(frozen=True)
class Fault:
    """One thing wrong with an input. `cause` also says what would be right."""

    file: str
    place: str
    cause: str

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.place, self.cause) if part)


class InputError(RvsimError):
    """Bad input. Commands show every fault and exit with status 2.

    Attributes:
        faults: Every fault that was found, each with `file`, `place` and `cause`.
    """

    def __init__(self, *faults: Fault) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))


def refuse(file: object, place: str, cause: str) -> InputError:
    """Return an `InputError` with one fault."""
    return InputError(Fault(str(file), place, cause))


def nearest(word: str, known: Iterable[str]) -> str:
    """Return advice for an unknown name: the nearest known name, or a list of them."""
    names = list(known)
    if close := get_close_matches(word, names, n=1):
        return f"did you mean {close[0]!r}?"
    return "known: " + ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")


def option(keyword: str, value: object = None) -> str:
    """Name an option as the caller writes it: `--out DIR` in a command, `out='DIR'` in Python."""
    value = str(value) if isinstance(value, PathLike) else value
    if not listener().names_flags:
        return keyword if value is None else f"{keyword}={value!r}"
    flag = "--" + keyword.rstrip("_").replace("_", "-")
    return flag if value is None or value is True else f"{flag} {shlex.quote(str(value))}"


def call(command: str, folder: object) -> str:
    """Name a command on a folder as the caller writes it, in a shell or in Python."""
    if listener().names_flags:
        return f"`rvsim {command} {shlex.quote(str(folder))}`"
    return f"rvsim.api.{command}({str(folder)!r})"


def choice_faults(keyword: str, value: object, known: Collection[str]) -> list[Fault]:
    """Return a fault if an option's value is not one of `known`."""
    cause = f"there is no {value!r}; {nearest(str(value), known)}"
    return [] if value in tuple(known) else [Fault("", option(keyword), cause)]


def check_choice(keyword: str, value: object, known: Collection[str]) -> None:
    if faults := choice_faults(keyword, value, known):
        raise InputError(*faults)


def range_faults(keyword: str, value: object, low: int, high: int) -> list[Fault]:
    """Return a fault unless an option's value is a whole number from `low` to `high`."""
    if isinstance(value, Integral) and low <= int(value) <= high:
        return []
    return [Fault("", option(keyword), f"it is from {low} to {high}, not {value!r}")]
