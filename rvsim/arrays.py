"""Names for the array types, and the one way to get a random stream."""

import math
import zlib

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def stream(seed: int, *key: str | int) -> np.random.Generator:
    """A random stream keyed by its purpose, so that no result depends on who draws first."""
    words = [zlib.crc32(part.encode()) if isinstance(part, str) else int(part) for part in key]
    return np.random.default_rng([seed, *words])


def real_sum_by(index: Ints, values: Floats | Bools, size: int) -> Floats:
    """Add real values into `size` bins."""
    return np.bincount(index, values, size).astype(float, copy=False)


def sum_by(index: Ints, values: NDArray[np.inexact], size: int) -> Complexes:
    """Add complex values into `size` bins."""
    return np.bincount(index, values.real, size) + 1j * np.bincount(index, values.imag, size)


def finite_or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None
