"""numba's dispatcher, with a disk cache of our own.

numba's cache misses a change in a function that is called from another file, is not safe for
several processes that compile at once, and loads the whole compiler before it reads a file. This
one replaces it through numba's private names, which is why `pyproject.toml` bounds its version.
"""

import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from rvsim.numerics import cache

_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_CHECKSUM_BYTES = 32


def dispatcher_of(
    function: Callable[..., Any], source_digest: str, entry_point: bool, allocates: bool
) -> Any:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    options = _OPTIONS | {"_nrt": allocates}
    if entry_point:
        return _CachedDispatcher(function, source_digest, options)
    return CPUDispatcher(function, targetoptions=options | {"no_cpython_wrapper": True})


class _CachedDispatcher(CPUDispatcher):
    def __init__(
        self, function: Callable[..., Any], source_digest: str, options: dict[str, Any]
    ) -> None:
        super().__init__(function, targetoptions=options)
        self._cache: Any = _DiskCache(function, source_digest)

    def compile(self, sig: Any) -> Any:
        """One process compiles a kernel; others that need it wait, and then load it."""
        with global_compiler_lock, ExitStack() as stack:
            name = self._cache.file_name(sig, self.targetctx.codegen())  # type: ignore[attr-defined]
            if not any(os.path.exists(folder / name) for folder in cache.folders()):
                cache.announce_compiling()
                stack.enter_context(_locked(name))
            return super().compile(sig)


@contextmanager
def _locked(name: str) -> Iterator[None]:
    with ExitStack() as stack:
        if sys.platform != "win32" and (folder := cache.writable_folder()):
            import fcntl

            lock = folder / f"{name}.lock"
            with suppress(OSError):  # without locks, each process compiles for itself
                fcntl.flock(stack.enter_context(lock.open("w")), fcntl.LOCK_EX)
                stack.callback(lock.unlink, missing_ok=True)
        yield


class _DiskCache(NullCache):
    """One file for each kernel, source text, signature, processor and numba version."""

    def __init__(self, function: Callable[..., Any], source_digest: str) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        self._source = source_digest

    def file_name(self, sig: Any, codegen: Any) -> str:
        versions = (numba.__version__, sys.implementation.cache_tag)
        checked = numba.config.BOUNDSCHECK  # type: ignore[attr-defined]
        key = (_OPTIONS, str(sig), codegen.magic_tuple(), versions, checked)
        return f"{self._name}-{self._source}-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        for folder in cache.folders():
            with suppress(OSError):
                data = (folder / self.file_name(sig, target_context.codegen())).read_bytes()
                checksum, body = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
                if hashlib.sha256(body).digest() == checksum:
                    rtsys.initialize(target_context)
                    return CompileResult._rebuild(target_context, *pickle.loads(body))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:
            raise TypeError(f"{self._name} holds an address of this process and cannot be cached")
        if folder := cache.writable_folder():
            body, path = dumps(cres._reduce()), folder / self.file_name(sig, cres.codegen)
            partial = path.with_name(f"{path.name}.{os.getpid()}")
            with suppress(OSError):  # a full disk costs only the next run's time
                partial.write_bytes(hashlib.sha256(body).digest() + body)
                partial.replace(path)
