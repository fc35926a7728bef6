"""Collect a scenario's faults, and turn pydantic's errors into plain messages."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from rvsim.errors import Fault, InputError, nearest
from rvsim.inputs.scenario.lines import Key, key_lines
from rvsim.inputs.scenario.tables import misplaced_key_hint

Model = TypeVar("Model", bound=BaseModel)

_MOST_FAULTS = 100
_EXPECTED = {
    "bool_type": "true or false",
    "int_type": "a whole number",
    "int_parsing": "a whole number",
    "float_type": "a number",
    "finite_number": "a finite number",
    "string_type": "text in quotes",
    "list_type": "a list in [ ]",
    "tuple_type": "a list in [ ]",
    "dict_type": "a table",
    "model_type": "a table",
    "greater_than": "more than {gt:g}",
    "greater_than_equal": "{ge:g} or more",
    "less_than": "less than {lt:g}",
    "less_than_equal": "{le:g} or less",
    "too_short": "a list of at least {min_length}",
    "too_long": "a list of at most {max_length}",
    "literal_error": "{expected}",
}


class Faults:
    """The faults found in a scenario so far, and the notices of what was assumed."""

    def __init__(self, file: str, text: str = "") -> None:
        self.file, self._text = file, text
        self.notices: list[str] = []
        self._found: list[tuple[Key, Fault]] = []

    @cached_property
    def _lines(self) -> dict[Key, int]:
        return key_lines(self._text)

    def _line(self, key: Key) -> int:
        heads = (key[:length] for length in range(len(key), 0, -1))
        return next((self._lines[head] for head in heads if head in self._lines), 0)

    @property
    def full(self) -> bool:
        return len(self._found) >= _MOST_FAULTS

    def add(self, key: Key, cause: str) -> None:
        """Record a fault at a key. The message counts list entries from 1."""
        name = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in key)[1:]
        line = self._line(key)
        self._found.append((key, Fault(self.file, f"line {line}: {name}" if line else name, cause)))
        if self.full:
            self._found.append(((), Fault(self.file, "", "checking stopped here; fix these first")))
            self.raise_any()

    def within(self, *key: str | int) -> bool:
        """Whether this key, or one inside it, already has a fault."""
        return any(found[: len(key)] == key for found, _ in self._found)

    def require(self, table: BaseModel, key: Key, **needed: str) -> None:
        """Record a fault for each missing key. `needed` maps the keys to their descriptions."""
        for name, meaning in needed.items():
            if getattr(table, name) is None and not self.within(*key, name):
                self.add((*key, name), f"this key is missing: {meaning}")

    @contextmanager
    def reading(self, *key: str | int) -> Iterator[None]:
        """Catch the `InputError` of a file that `key` names, and record its faults."""
        try:
            yield
        except InputError as error:
            self._found += [(key, fault) for fault in error.faults]

    def raise_any(self) -> None:
        if self._found:
            ordered = sorted(self._found, key=lambda found: self._line(found[0]) or 10**9)
            raise InputError(*dict.fromkeys(fault for _, fault in ordered))

    def table(self, model: type[Model], raw: Any, *key: str | int) -> Model | None:
        """Validate a table. Faulty keys are recorded and dropped, so the rest is still checked."""
        try:
            return _validated(model, raw)
        except ValidationError as error:
            causes = _causes(model, raw, error.errors())
        for inner, cause in causes.items():
            self.add((*key, *inner), cause)
        if () in causes:
            return None
        faulty = {inner[0] for inner in causes}
        try:
            return _validated(model, {name: raw[name] for name in raw if name not in faulty})
        except ValidationError:
            return None


def _validated(model: type[Model], raw: Any) -> Model:
    # Strict on JSON: no "4" or true for a number, yet lists serve as tuples and "30" as a bus key.
    # No key takes a date; as [null], one is refused like any other wrong type.
    return model.model_validate_json(json.dumps(raw, default=lambda _: [None]), strict=True)


def _causes(model: type[BaseModel], raw: Any, errors: list[ErrorDetails]) -> dict[Key, str]:
    """One message for each key. pydantic gives a union type one error for each member."""
    causes: dict[Key, str] = {}
    forms: dict[Key, tuple[list[str], Any]] = {}
    for error in errors[: 10 * _MOST_FAULTS]:
        key, value = _key_in_file(raw, error["loc"])
        if error["type"] == "extra_forbidden":
            name, hint = str(key[-1]), nearest(str(key[-1]), _keys_at(model, key[:-1]))
            causes[key] = (
                f"unknown key; {hint if hint.endswith('?') else misplaced_key_hint(name) or hint}"
            )
        elif error["type"] == "missing":
            causes[(*key, error["loc"][-1])] = "this is missing, and has no default"
        elif error["type"] in _EXPECTED:
            expected = _EXPECTED[error["type"]].format(**error.get("ctx", {}))
            forms.setdefault(key, ([], value))[0].append(expected.replace("'", '"'))
        else:
            causes[key] = error["msg"].removeprefix("Value error, ")
    outer = {key[:length] for key in (*causes, *forms) for length in range(len(key))}
    for key, (expected_forms, value) in forms.items():
        if key not in outer:
            wanted = " or ".join(dict.fromkeys(expected_forms))
            causes.setdefault(key, f"must be {wanted}, not {_value_text(value)}")
    return causes


def _key_in_file(value: Any, location: Key) -> tuple[Key, Any]:
    """The key and value at pydantic's location, without the union members that it names."""
    key: Key = ()
    for part in location:
        if isinstance(value, dict) and str(part) in value:
            key, value = (*key, str(part)), value[str(part)]
        elif isinstance(value, list) and isinstance(part, int) and part < len(value):
            key, value = (*key, part), value[part]
    return key, value


def _keys_at(model: type[BaseModel], key: Key) -> list[str]:
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    for depth, part in enumerate(key):
        if part in fields:
            inner = _models_in(fields[str(part)].annotation)
            return [name for one in inner for name in _keys_at(one, key[depth + 1 :])]
    return list(fields)


def _models_in(annotation: Any) -> list[type[BaseModel]]:
    if arguments := get_args(annotation):
        return [model for argument in arguments for model in _models_in(argument)]
    return [annotation] if hasattr(annotation, "model_fields") else []


def _value_text(value: Any) -> str:
    if isinstance(value, dict):
        return "a table"
    quoted = isinstance(value, str | bool | list)
    text = json.dumps(value, default=str, ensure_ascii=False) if quoted else str(value)
    return text if len(text) <= 60 else text[:57] + "..."
