"""MATLAB's arithmetic and indexing. Numbers are 2-D arrays; cell arrays hold objects."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvsim.arrays import Ints
from rvsim.inputs.grids.matlab.tokens import NotUnderstood

Array = NDArray[Any]

_ELEMENT_LIMIT = 20_000_000
_BINARY: dict[str, Callable[[Array, Array], Array]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
    "min": np.fmin,
    "max": np.fmax,
    "mod": np.mod,
}


def allowed(*shape: int) -> tuple[int, ...]:
    """Return the shape, or refuse it if it is too large to allocate."""
    if math.prod(max(length, 1) for length in shape) > _ELEMENT_LIMIT:
        raise NotUnderstood(f"this makes a table of more than {_ELEMENT_LIMIT:,} numbers")
    return shape


def numbers(value: Any) -> Array:
    if not isinstance(value, np.ndarray | int | float) or np.asarray(value).dtype == object:
        raise NotUnderstood("a number or a table of numbers is needed here")
    return np.atleast_2d(np.asarray(value, float))


def truth(value: Any) -> bool:
    return bool(numbers(value).size and numbers(value).all())


def binary(sign: str, left: Any, right: Any) -> Array:
    a, b = numbers(left), numbers(right)
    if sign == "*" and a.size != 1 and b.size != 1:
        allowed(*a.shape, b.shape[1])
        return a @ b
    if (sign == "/" and b.size != 1) or (sign == "^" and a.size * b.size != 1):
        raise NotUnderstood(f"{sign!r} on whole tables is not worked out; is '.{sign}' meant?")
    allowed(*np.broadcast_shapes(a.shape, b.shape))
    return _BINARY[sign.lstrip(".")](a, b)


def cell(value: Any) -> Array:
    """Wrap a value in a cell array. A cell array is left as it is, as in `[cells; value]`."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value
    held = np.empty((1, 1), object)
    held[0, 0] = value
    return held


def joined(rows: list[tuple[int, list[Any]]]) -> Any:
    """Concatenate `[a b; c d]`, given each row's line number and values."""
    values = [value for _, row in rows for value in row]
    if values and all(isinstance(value, str) for value in values):
        allowed(sum(map(len, values)))
        texts = ["".join(row) for _, row in rows]
        return texts[0] if len(texts) == 1 else np.array(texts, object)[:, None]
    if not all(isinstance(value, np.ndarray) for value in values):
        raise NotUnderstood("a table cannot mix text and numbers")
    allowed(sum(value.size for value in values))
    blocks: list[Array] = []
    for line, row in rows:
        if parts := [value for value in row if value.size]:
            blocks.append(np.hstack(parts))
            if (width := blocks[-1].shape[1]) != (usual := blocks[0].shape[1]):
                cause = f"this row has {width} values, but the rows before it have {usual}"
                raise NotUnderstood(cause, line)
    return np.vstack(blocks) if blocks else np.zeros((0, 0))


def _positions(index: Any, length: int) -> Ints:
    """Convert a MATLAB index to zero-based indices. None stands for `:`."""
    if index is None:
        return np.arange(length)
    flat = numbers(index).ravel("F")
    if np.asarray(index).dtype == bool:
        return np.flatnonzero(flat)
    if not ((flat >= 1) & (flat <= _ELEMENT_LIMIT) & (flat == np.floor(flat))).all():
        raise NotUnderstood("an index must be a whole number from 1 to the table's length")
    return flat.astype(np.int64) - 1


def _places(table: Array, indices: list[Any]) -> tuple[Array, Array]:
    """Return row and column indices that broadcast together."""
    if len(indices) == 2:
        rows, columns = map(_positions, indices, table.shape)
        allowed(len(rows), len(columns))
        return rows[:, None], columns[None, :]
    if len(indices) != 1:
        raise NotUnderstood("a table takes one index or two")
    flat = _positions(indices[0], table.size)
    if table.shape[1] == 1 and len(table) > 1:
        return flat[:, None], np.zeros((1, 1), np.int64)
    if indices[0] is None:
        flat = flat[:, None]
    elif len(table) == 1 or indices[0].dtype == bool:
        flat = flat[None, :] if len(table) == 1 else flat[:, None]
    else:
        flat = flat.reshape(indices[0].shape, order="F")
    columns, rows = np.divmod(flat, max(len(table), 1))
    return rows, columns


def _reach(rows: Array, columns: Array) -> tuple[int, int]:
    return int(rows.max(initial=-1)) + 1, int(columns.max(initial=-1)) + 1


def selected(table: Array, indices: list[Any]) -> Array:
    places = _places(table, indices)
    if (np.array(_reach(*places)) > table.shape).any():
        raise NotUnderstood("an index is outside the table of {} by {}".format(*table.shape))
    return table[places]


def stored(table: Array, indices: list[Any], value: Array) -> Array:
    """Assign `value` to the indexed cells, and return the table, enlarged if need be."""
    if not table.size and len(indices) == 2:  # `:` then takes its length from the value
        lengths = zip(indices, value.shape, strict=True)
        indices = [np.arange(1.0, n + 1) if index is None else index for index, n in lengths]
    rows, columns = _places(table, indices)
    shape = np.broadcast_shapes(rows.shape, columns.shape)
    if value.size != 1:
        by_count = (len(indices) == 1 or 1 in value.shape) and value.size == math.prod(shape)
        if value.shape != shape and not (by_count and (len(indices) == 1 or 1 in shape)):
            raise NotUnderstood(f"{value.size} values do not fit {shape[0]} by {shape[1]} places")
        value = value.reshape(shape, order="F")
    needed = allowed(*np.maximum(_reach(rows, columns), table.shape).tolist())
    kind = np.result_type(table, value)
    if needed != table.shape or kind != table.dtype:
        table, smaller = np.zeros(needed, kind), table
        table[: len(smaller), : smaller.shape[1]] = smaller
    table[rows, columns] = value
    return table


def deleted(table: Array, indices: list[Any]) -> Array:
    """Delete rows or columns, as in `table(rows, :) = []`."""
    selected(table, indices)
    if len(indices) == 1 and 1 in table.shape:
        axis, index = int(len(table) == 1), indices[0]
    elif len(indices) == 2 and any(index is None for index in indices):
        axis = int(indices[1] is not None)
        index = indices[axis]
    else:
        raise NotUnderstood("only whole rows or columns can be deleted")
    return np.delete(table, _positions(index, table.shape[axis]), axis)
