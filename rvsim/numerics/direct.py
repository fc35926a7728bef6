"""Calling a kernel without numba's look at the type of each array, which costs as much as a
Newton step on a hundred buses."""

from collections.abc import Callable
from typing import Any


def direct(kernel: Any) -> Callable[..., Any]:
    """Return the machine code of a kernel that has just been called, if it has only that version.

    Nothing is checked: every array must have the dtype, rank and layout that it had in that call.
    """
    overloads = getattr(kernel._dispatcher, "overloads", {})  # none without the JIT
    versions = list(dict.values(overloads))  # its own `values` hashes every signature, for 1 ms
    return versions[0].entry_point if len(versions) == 1 else kernel
