"""Find a scenario file and parse its TOML, however an editor saved it."""

import re
import tomllib
from collections.abc import Mapping
from os import PathLike
from os import path as os_path
from pathlib import Path
from typing import Any

import numpy as np

from rvsim.errors import nearest, refuse
from rvsim.inputs.files import read_text

_BUILTIN = Path(__file__).parent.parent / "builtin"
_LIMIT_MB = 4
_QUOTED_PATH = re.compile(r'(\b(?:source|file)\s*=\s*")((?:[^"\\\n]|\\.)*)')
_BACKSLASH = re.compile(r'(\\\\|\\"|\\u[0-9a-fA-F]{4}|\\U[0-9a-fA-F]{8})|\\')
_MOST_KEY_PARTS, _MOST_BRACKETS = 10, 20
# Each closing quote is optional, so that an unclosed string is scanned only once.
_STRING_OR_COMMENT = (
    r'"""(?:[^"\\]|\\[\s\S]|"(?!""))*+(?:"{3,5})?'
    r"|'{3}(?:[^']|'(?!''))*+(?:'{3,5})?"
    r"""|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*'?|#.*"""
)
# Matches a string or comment, which is kept, or a Unicode space that TOML rejects.
_ODD_SPACE = re.compile(rf"({_STRING_OR_COMMENT})|[\xa0\u200b\u202f\u3000\ufeff]")
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{_MOST_KEY_PARTS}}}")
_HINTS = (
    ("[“”‘’„]", 'write straight quotes ("), not curly ones'),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true or false in small letters"),
    (r"=\s*-?\d+,\d", "write decimals with a point"),
    (r"[=\[,]\s*-?\.\d", "write a digit before the point, as in 0.5"),
    (r"=\s*(?!true|false)[^\W\d]|\[\s*\d+-\d", "put text in quotes"),
    (
        r"^\s*\[(taps|shunts|events|limits|inverters)\]",
        "write this table's name in double brackets",
    ),
    (r"^\s*(;|//|%)", "a comment starts with #"),
)


def builtin_names() -> tuple[str, ...]:
    return tuple(sorted(path.stem for path in _BUILTIN.glob("*.toml")))


def locate(scenario: str | Path) -> Path:
    """The scenario's path. An existing file takes precedence over a built-in scenario."""
    if os_path.exists(scenario) and not os_path.isdir(scenario):
        return Path(scenario)
    names = builtin_names()
    if str(scenario) in names:
        return _BUILTIN / f"{scenario}.toml"
    if os_path.isdir(scenario):
        raise refuse(scenario, "", "this is a folder; name a TOML file or a built-in scenario")
    known = [*names, *([f"{scenario}.toml"] if os_path.isfile(f"{scenario}.toml") else [])]
    raise refuse(
        scenario, "", f"there is no such file or built-in scenario; {nearest(str(scenario), known)}"
    )


def read_document(path: Path) -> tuple[dict[str, Any], str]:
    """Parse the file, and return its tables and its text."""
    text = re.sub(r"\r\n?", "\n", read_text(path, _LIMIT_MB)).rstrip("\x1a")
    # In a Windows path, the \n of "data\new.csv" is no line break.
    text = _QUOTED_PATH.sub(lambda m: m[1] + _BACKSLASH.sub(lambda b: b[1] or r"\\", m[2]), text)
    text = _ODD_SPACE.sub(lambda found: found[1] or " ", text)
    _check_depth(path, text)
    try:
        return tomllib.loads(text), text
    except ValueError as error:
        raise refuse(path, *_syntax_fault(str(error), text, path)) from None


def _check_depth(path: Path, text: str) -> None:
    """Refuse deep nesting unparsed: tomllib's memory grows with the square of a key's parts."""
    bare, depth = re.sub(_STRING_OR_COMMENT, lambda s: "s" + "\n" * s[0].count("\n"), text), 0
    for number, line in enumerate(bare.split("\n"), 1):
        if _LONG_KEY.search(line):
            cause = f"this key has more than {_MOST_KEY_PARTS} dotted parts; no scenario's key has"
            raise refuse(path, f"line {number}", cause)
        for bracket in re.findall(r"[][{}]", line):
            if (depth := depth + (1 if bracket in "[{" else -1)) > _MOST_BRACKETS:
                cause = "the brackets are nested too deeply for a scenario, or are not closed"
                raise refuse(path, f"line {number}", cause)


def _syntax_fault(message: str, text: str, path: Path) -> tuple[str, str]:
    place, hint = "", ""
    if found := re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", message, re.DOTALL):
        line = text.split("\n")[int(found[2]) - 1]
        place, message = f"line {found[2]}", f"{found[1]} in {line.strip()[:80]!r}"
        hint = next((advice for pattern, advice in _HINTS if re.search(pattern, line)), "")
    if path.suffix.lower() in (".m", ".mat", ".json", ".raw", ".xlsx", ".uct", ".xiidm"):
        hint = "if this is a grid, `rvsim init` writes a scenario for it"
    return place, f"not valid TOML: {message}" + (f"; {hint}" if hint else "")


def plain(value: Any) -> Any:
    """Convert Python values to the types that TOML gives. A key whose value is None is dropped."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, PathLike):
        return str(value)
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value
