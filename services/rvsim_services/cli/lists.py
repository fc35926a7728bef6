"""Options that hold a list, written with commas."""

from collections.abc import Callable
from typing import TypeVar

from rvsim.errors import refuse

Name = TypeVar("Name")


def numbers(text: str, option: str, example: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",") if word.strip()]
    except ValueError:
        raise refuse("", option, f"write numbers, as in {example}, not {text!r}") from None


def named_numbers(
    text: str, option: str, example: str, name_of: Callable[[str], Name]
) -> dict[Name, float]:
    found: dict[Name, float] = {}
    for entry in filter(str.strip, text.split(",")):
        word, _, number = entry.partition("=")
        try:
            name, value = name_of(word.strip()), float(number)
        except ValueError:
            raise refuse("", option, f"write pairs, as in {example}, not {entry!r}") from None
        if name in found:
            raise refuse("", option, f"{name} is already in this list; name it once")
        found[name] = value
    return found
