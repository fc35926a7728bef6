"""Write docs/api.md from the docstrings of `rvsim.api`: `make reference`."""

import dataclasses
import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path

from rvsim import api

PAGE = Path(__file__).parents[2] / "docs" / "api.md"
INTRODUCTION = """# Python API reference

<!-- Written by `make reference` from the docstrings. Edit those, not this page. -->

These are the public names of `rvsim.api`, which [the Python API](python.md) introduces.
`help(api.NAME)` explains each argument. Most mean the same as the command's option of that name.
"""
SECTION = re.compile(r"^(Args|Attributes|Returns|Raises):\n", re.MULTILINE)


def sections(thing):
    """Return a docstring's text under "", and each of its sections under its title."""
    text, *rest = SECTION.split(inspect.cleandoc(thing.__doc__ or ""))
    found = zip(rest[::2], (textwrap.dedent(body).strip() for body in rest[1::2]), strict=True)
    return {"": text.strip(), **dict(found)}


def entries(section):
    """Return the text of each `name: text`, with its continuation lines."""
    pairs = (entry.partition(": ") for entry in re.split(r"\n(?=\S)", section) if entry)
    return {name: " ".join(text.split()) for name, _, text in pairs}


def parameters(thing):
    if isinstance(thing, type) and issubclass(thing, Exception):
        return []
    found = inspect.signature(thing).parameters.values()
    return [p.replace(annotation=p.empty) for p in found if p.name != "self"]


def call(name, thing):
    return f"{name}{inspect.Signature(parameters(thing))}"


def table(rows):
    lines = [f"| `{name}` | {text.replace('|', '&#124;')} |" for name, text in rows.items()]
    return "\n".join(["| Attribute | Meaning |", "| --- | --- |", *lines]) if rows else ""


def members(kind):
    for name, member in vars(kind).items():
        if not name.startswith("_") and isinstance(member, property | cached_property):
            yield name, " ".join(sections(member)[""].split())
        elif not name.startswith("_") and inspect.isfunction(member):
            yield call(name, member), " ".join(sections(member)[""].split())


def describe(name):
    thing = getattr(api, name)
    parts = sections(thing)
    blocks, attributes = [f"## `{name}`"], entries(parts.get("Attributes", ""))
    if parameters(thing) and not dataclasses.is_dataclass(thing):
        blocks.append(
            f"```text\n{textwrap.fill(call(name, thing), 100, subsequent_indent='    ')}\n```"
        )
    if isinstance(thing, type) and not dataclasses.is_dataclass(thing):
        attributes |= dict(members(thing))
    blocks += [parts[""].partition("\n\n")[0], table(attributes)]
    blocks += [f"**{title}:** {parts[title]}" for title in ("Returns", "Raises") if title in parts]
    return "\n\n".join(filter(None, blocks))


def page():
    names = sorted(api.__all__, key=lambda name: (name[0].isupper(), name))
    return "\n\n".join([INTRODUCTION.strip(), *map(describe, names)]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
