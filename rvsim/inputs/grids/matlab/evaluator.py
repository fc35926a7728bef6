"""Evaluate a parsed case file, with a limit on the amount of work."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rvsim.inputs.grids.matlab import arrays
from rvsim.inputs.grids.matlab.functions import COLUMNS, FUNCTIONS
from rvsim.inputs.grids.matlab.parser import Node
from rvsim.inputs.grids.matlab.tokens import NotUnderstood

_WORK_LIMIT = 100_000_000  # in numbers made
_WORK_PER_TERM = 100
_ONLY_PRINT = {"disp", "fprintf", "warning"}


class Evaluator:
    """Runs statements. `other_case` loads a case that the file refers to, or returns None."""

    def __init__(self, other_case: Callable[["Evaluator", str], Any], work: int = 0) -> None:
        self.variables: dict[str, Any] = {}
        self.work = work
        self._other_case = other_case
        self._ends: list[int] = []  # what `end` means in each index that is open

    def run(self, statements: list[Node]) -> bool:
        """Run the statements. Return False if one of them was `return`."""
        for statement in statements:
            try:
                with np.errstate(all="ignore"):
                    if not self._statement(statement):
                        return False
            except NotUnderstood as fault:
                raise NotUnderstood(fault.cause, fault.line or statement[1]) from None
            except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError):
                cause = "the sizes or kinds of the values in this statement do not fit together"
                raise NotUnderstood(cause, statement[1]) from None
            except RecursionError:
                raise NotUnderstood("this is nested too deeply", statement[1]) from None
        return True

    def _statement(self, statement: Node) -> bool:
        match statement:
            case ("assign", _, ("table", [(_, targets)]), source):
                outputs = self._outputs(source)
                for target, value in zip(targets, outputs[: len(targets)], strict=True):
                    self._put(target, arrays.numbers(value))
            case ("assign", _, target, source):
                self._put(target, self._copy(self._value(source)))
            case ("if", _, condition, body, otherwise):
                return self.run(body if arrays.truth(self._value(condition)) else otherwise)
            case ("for", _, name, source, body):
                for column in arrays.numbers(self._value(source)).T:
                    self.variables[name] = self._copy(column[:, None])
                    if not self.run(body):
                        return False
            case ("do", _, ("name", "return")):
                return False
            case ("do", _, ("name", "define_constants")):
                for columns in COLUMNS.values():
                    self.variables |= {
                        name: self._copy(arrays.numbers(k)) for name, k in columns.items()
                    }
            case ("do", _, ("index", ("name", name), _, _)) if name in _ONLY_PRINT:
                pass
            case ("do", _, source):
                self._value(source)
        return True

    def _outputs(self, source: Node) -> list[Any]:
        match source:
            case ("name", name) | ("index", ("name", name), [], _) if name in COLUMNS:
                return list(COLUMNS[name].values())
            case ("index", ("name", "size"), [table], _):
                return list(self._value(table).shape)
        raise NotUnderstood("only size and MATPOWER's idx_ functions may give several values")

    def _spend(self, amount: int) -> None:
        self.work += amount
        if self.work > _WORK_LIMIT:
            raise NotUnderstood("the file computes too much; save the case with savecase")

    def _copy(self, value: Any) -> Any:
        """Copy a value for assignment, so that each variable can be changed in place."""
        self._spend(_WORK_PER_TERM + (len(value) if isinstance(value, str) else 0))
        if isinstance(value, dict):
            return {key: self._copy(item) for key, item in value.items()}
        self._spend(np.size(value))
        return value if isinstance(value, str) else value.copy()

    def _put(self, target: Node, value: Any) -> None:
        match target:
            case ("name", name):
                self.variables[name] = value
            case ("field", owner, name):
                self._put(owner, self._present(owner, {}) | {name: value})
            case ("index", owner, arguments, braces):
                table = self._present(owner, np.zeros((0, 0)))
                indices = self._indices(table, arguments)
                self._spend(table.size // 10)
                value = arrays.cell(value) if braces else value
                if value.shape == (0, 0):
                    changed = arrays.deleted(table, indices)
                else:
                    changed = arrays.stored(table, indices, value)
                self._spend(0 if changed is table else changed.size)
                self._put(owner, changed)
            case _:
                raise NotUnderstood("the left side of '=' must be a variable or a part of one")

    def _present(self, target: Node, default: Any) -> Any:
        match target:
            case ("name", name):
                return self.variables.get(name, default)
            case ("field", owner, name):
                return self._present(owner, {}).get(name, default)
        raise NotUnderstood("arrays of structures are not worked out")

    def _value(self, node: Node) -> Any:
        self._spend(_WORK_PER_TERM if node[0] != "value" else 1)
        match node:
            case ("value", value):
                return value
            case ("name", "end") if self._ends:
                return arrays.numbers(self._ends[-1])
            case ("name", name) if name in self.variables:
                return self.variables[name]
            case ("field", owner, name):
                if name not in (fields := self._value(owner)):
                    raise NotUnderstood(f"the field {name!r} has not been set")
                return fields[name]
        made = self._made(node)
        self._spend(np.size(made))
        return made

    def _made(self, node: Node) -> Any:
        match node:
            case ("name", name):
                return self._call(name, [])
            case ("call", name, arguments):
                return self._call(name, arguments)
            case ("index", ("name", name), arguments, _) if name not in self.variables:
                return self._call(name, arguments)
            case ("index", owner, arguments, braces):
                table = self._value(owner)
                part = arrays.selected(table, self._indices(table, arguments))
                return part.item() if braces and part.dtype == object else part
            case ("binary", "&&" | "||" as sign, left, right):
                first = arrays.truth(self._value(left))
                settled = first == (sign == "||")
                return np.array([[first if settled else arrays.truth(self._value(right))]])
            case ("binary", sign, left, right):
                return arrays.binary(sign, self._value(left), self._value(right))
            case ("table" | "cells" as kind, rows):
                return arrays.joined([(line, self._row(kind, line, row)) for line, row in rows])
        raise NotUnderstood("':' alone can only be an index")

    def _row(self, kind: str, line: int, row: list[Node]) -> list[Any]:
        try:
            values = [self._value(element) for element in row]
        except NotUnderstood as fault:
            raise NotUnderstood(fault.cause, fault.line or line) from None
        return list(map(arrays.cell, values)) if kind == "cells" else values

    def _indices(self, table: arrays.Array, arguments: list[Node]) -> list[Any]:
        indices = []
        for axis, argument in enumerate(arguments):
            self._ends.append(table.size if len(arguments) == 1 else table.shape[axis])
            indices.append(None if argument[0] == "all" else self._value(argument))
            self._ends.pop()
        return indices

    def _call(self, name: str, arguments: list[Node]) -> Any:
        if name in FUNCTIONS:
            values = [self._value(argument) for argument in arguments]
            self._spend(sum(map(np.size, values)))
            result = FUNCTIONS[name](*values)
            if isinstance(result, dict):
                return result
            result = np.atleast_2d(result)
            return result.astype(float) if result.dtype.kind == "i" else result
        if name == "loadcase" and len(arguments) == 1:
            given = self._value(arguments[0])
            if isinstance(given, dict):
                return given
            name, arguments = given.removesuffix(".m"), []
        if not arguments and (case := self._other_case(self, name)) is not None:
            return case
        raise NotUnderstood(
            f"{name!r} is not a variable, a case or a function that can be worked out here; "
            "case files are never run, so save the finished case with MATPOWER's savecase"
        )
