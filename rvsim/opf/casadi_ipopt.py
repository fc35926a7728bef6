"""The Ipopt that casadi's wheel carries, for platforms on which cyipopt has no wheel.

`Problem` is the part of `cyipopt.Problem` that rvsim uses, on Ipopt's C interface
(IpStdCInterface.h). casadi's own `nlpsol` has no way to stop a solve that enters restoration.
"""

import ctypes
from collections.abc import Callable
from ctypes import CFUNCTYPE, POINTER, c_bool, c_char_p, c_double, c_int, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import casadi
import numpy as np
from numpy.ctypeslib import as_array, ndpointer

from rvsim.arrays import Floats
from rvsim.errors import RvsimError

_NUMBERS, _INDICES, _ARRAY = POINTER(c_double), POINTER(c_int), ndpointer(float, flags="C")
_AT = (c_int, _NUMBERS, c_bool)  # n, x, new_x
_SPARSE = (c_int, _INDICES, _INDICES, _NUMBERS, c_void_p)  # entries, rows, columns, values
_OBJECTIVE = _GRADIENT = CFUNCTYPE(c_bool, *_AT, _NUMBERS, c_void_p)
_CONSTRAINTS = CFUNCTYPE(c_bool, *_AT, c_int, _NUMBERS, c_void_p)
_JACOBIAN = CFUNCTYPE(c_bool, *_AT, c_int, *_SPARSE)
_HESSIAN = CFUNCTYPE(c_bool, *_AT, c_double, c_int, _NUMBERS, c_bool, *_SPARSE)
_INTERMEDIATE = CFUNCTYPE(c_bool, c_int, c_int, *[c_double] * 8, c_int, c_void_p)
_LIBRARY_NAMES = ("libipopt.so.[0-9]", "libipopt.[0-9].dylib", "libipopt-[0-9].dll")


@cache
def _library() -> ctypes.CDLL:
    casadi.has_nlpsol("ipopt")  # loads the libraries that Ipopt needs, from casadi's own folder
    folder = Path(casadi.__file__).parent
    path = next((path for name in _LIBRARY_NAMES for path in folder.glob(name)), None)
    if path is None:
        raise RvsimError(f"there is no Ipopt library in {folder}: install casadi from its wheel")
    ipopt, bounds = ctypes.CDLL(str(path)), (c_int, _ARRAY, _ARRAY)
    functions = (_OBJECTIVE, _CONSTRAINTS, _GRADIENT, _JACOBIAN, _HESSIAN)
    for name, result, arguments in (
        ("CreateIpoptProblem", c_void_p, (*bounds, *bounds, c_int, c_int, c_int, *functions)),
        ("FreeIpoptProblem", None, (c_void_p,)),
        ("AddIpoptStrOption", c_bool, (c_void_p, c_char_p, c_char_p)),
        ("AddIpoptNumOption", c_bool, (c_void_p, c_char_p, c_double)),
        ("AddIpoptIntOption", c_bool, (c_void_p, c_char_p, c_int)),
        ("SetIntermediateCallback", c_bool, (c_void_p, _INTERMEDIATE)),
        ("IpoptSolve", c_int, (c_void_p, _ARRAY, c_void_p, c_void_p, *[_ARRAY] * 3, c_void_p)),
    ):
        function = getattr(ipopt, name)
        function.restype, function.argtypes = result, arguments
    return ipopt


class Problem:
    """An Ipopt problem with cyipopt's interface, on casadi's library."""

    def __init__(self, variables: int, rows: int, model: Any, *bounds: Floats) -> None:
        """`model` has cyipopt's callbacks; `bounds` are the variables' and then the rows'."""
        self._ipopt, self._error = _library(), list[BaseException]()
        jacobian, hessian = model.jacobianstructure(), model.hessianstructure()

        def point(x: Any) -> Floats:
            return as_array(x, (variables,)).copy()

        def objective(_n: int, x: Any, _new: bool, out: Any, _data: None) -> None:
            out[0] = model.objective(point(x))

        def gradient(_n: int, x: Any, _new: bool, out: Any, _data: None) -> None:
            _write(out, model.gradient(point(x)))

        def constraints(_n: int, x: Any, _new: bool, _m: int, out: Any, _data: None) -> None:
            _write(out, model.constraints(point(x)))

        def first(_n: int, x: Any, *rest: Any) -> None:
            _write_sparse(rest, jacobian, lambda: model.jacobian(point(x)))

        def second(_n: int, x: Any, _new: bool, factor: float, _m: int, y: Any, *rest: Any) -> None:
            _write_sparse(
                rest, hessian, lambda: model.hessian(point(x), as_array(y, (rows,)), factor)
            )

        # ctypes frees a callback that nothing refers to.
        self._callbacks = (
            _OBJECTIVE(self._guarded(objective)),
            _CONSTRAINTS(self._guarded(constraints)),
            _GRADIENT(self._guarded(gradient)),
            _JACOBIAN(self._guarded(first)),
            _HESSIAN(self._guarded(second)),
            _INTERMEDIATE(self._guarded(lambda *progress: model.intermediate(*progress[:-1]))),
        )
        low, high, row_low, row_high = (np.ascontiguousarray(bound, float) for bound in bounds)
        sizes = len(jacobian[0]), len(hessian[0]), 0  # 0: indices start at zero
        self._handle = self._ipopt.CreateIpoptProblem(
            variables, low, high, rows, row_low, row_high, *sizes, *self._callbacks[:-1]
        )
        if not self._handle:
            raise RvsimError("Ipopt refused the problem's dimensions")
        self._ipopt.SetIntermediateCallback(self._handle, self._callbacks[-1])

    def _guarded(self, callback: Callable[..., bool | None]) -> Callable[..., bool]:
        """An exception cannot cross Ipopt's frames, so it stops the solve and is raised after."""

        def guarded(*arguments: Any) -> bool:
            try:
                return not self._error and callback(*arguments) is not False
            except BaseException as error:
                self._error.append(error)
                return False

        return guarded

    def add_option(self, name: str, value: str | int | float) -> None:
        kind = {str: "Str", int: "Int", float: "Num"}[type(value)]
        given = value.encode() if isinstance(value, str) else value
        if not getattr(self._ipopt, f"AddIpopt{kind}Option")(self._handle, name.encode(), given):
            raise RvsimError(f"Ipopt refused the option {name} = {value!r}")

    def solve(self, *start: Floats) -> tuple[Floats, dict[str, Any]]:
        """Solve from x, the rows' duals, and the duals of the lower and the upper bounds."""
        x, rows, lower, upper = (np.array(part, float) for part in start)
        status = self._ipopt.IpoptSolve(self._handle, x, None, None, rows, lower, upper, None)
        if self._error:
            raise self._error[0]
        return x, {"status": status, "mult_g": rows, "mult_x_L": lower, "mult_x_U": upper}

    def close(self) -> None:
        self._ipopt.FreeIpoptProblem(self._handle)


def _write(out: Any, values: np.ndarray) -> None:
    as_array(out, values.shape)[:] = values


def _write_sparse(arguments: tuple, pattern: tuple, entries: Callable[[], Floats]) -> None:
    """Ipopt asks for a matrix's pattern by passing no place for its values."""
    *_, rows, columns, values, _data = arguments
    if values:
        _write(values, entries())
    else:
        _write(rows, pattern[0])
        _write(columns, pattern[1])
