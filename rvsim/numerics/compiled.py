"""The decorators that compile a function with numba, which is imported at the first call.

A kernel is compiled once for each combination of argument types, so pass contiguous, writable
arrays of one dtype. Division by zero gives inf or NaN, and indices are not checked. With
`NUMBA_DISABLE_JIT=1` kernels run as plain Python, for a debugger.
"""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast

from rvsim.numerics import cache

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep its machine code on disk."""
    return cast(Function, _Compiled(function, entry_point=True))


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call. With no Python wrapper, it compiles sooner."""
    return cast(Function, _Compiled(function, entry_point=False))


def in_place(compiled: Function) -> Function:
    """Mark a kernel or subroutine that makes no array. It then counts no references, which saves
    much of the time to compile and run one that takes tuples of many arrays."""
    cast(_Compiled, compiled).allocates = False
    return compiled


class _Compiled:
    allocates = True

    def __init__(self, function: Callable[..., Any], entry_point: bool) -> None:
        update_wrapper(self, function)
        self._function, self._entry_point = function, entry_point
        # Hashed on import: by the first call, an upgrade may have replaced the file.
        self._source_digest = cache.source_digest(Path(function.__code__.co_filename))

    @cached_property
    def _dispatcher(self) -> Any:
        from rvsim.numerics.dispatcher import dispatcher_of

        return dispatcher_of(self._function, self._source_digest, self._entry_point, self.allocates)

    @property
    def _numba_type_(self) -> Any:
        """The type that numba asks for when a kernel calls this function."""
        return self._dispatcher._numba_type_

    def __call__(self, *arguments: Any) -> Any:
        if not self._entry_point and self._dispatcher is not self._function:
            raise TypeError(f"{self._function.__name__} is a subroutine: only kernels may call it")
        return self._dispatcher(*arguments)
