"""Every function and constant that a case file may use."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rvsim.inputs.grids.matlab.arrays import Array, allowed, binary, numbers


def _numbered(names: str, values: list[int]) -> dict[str, int]:
    return dict(zip(names.split(), values, strict=True))


# What MATPOWER's idx_ functions return, in their order, which is not always that of the columns.
COLUMNS = {
    "idx_bus": _numbered(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN"
        " LAM_P LAM_Q MU_VMAX MU_VMIN",
        [1, 2, 3, 4, *range(1, 18)],
    ),
    "idx_gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN"
        " PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
    "idx_brch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT"
        " MU_SF MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_cost": _numbered(
        "PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", [1, 2, 1, 2, 3, 4, 5]
    ),
}


_DC_LINE_COLUMNS = (
    "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1"
)


def _toggle_dcline(case: dict[str, Any], state: str) -> dict[str, Any]:
    """Mark the case's DC lines as on or off, in the field where MATPOWER does."""
    on = numbers(("off", "on").index(state.lower()))
    hooks = case.get("userfcn", {})
    return case | {"userfcn": hooks | {"status": hooks.get("status", {}) | {"dcline": on}}}


def _count(value: Any) -> int:
    return max(int(numbers(value).item()), 0)


def _shape(*lengths: Any) -> tuple[int, ...]:
    given = [_count(n) for length in lengths for n in numbers(length).ravel()] or [1]
    rows, columns = given * 2 if len(given) == 1 else given
    return allowed(rows, columns)


def _colon(*given: Any) -> Array:
    first, *between, last = (numbers(value).item() for value in given)
    step = between[0] if between else 1
    count = max(int(np.floor((last - first) / step + 1e-10)) + 1, 0) if step else 0
    return first + step * np.arange(*allowed(count), dtype=float)[None, :]


def _find(value: Any) -> Array:
    found = np.flatnonzero(numbers(value).ravel("F")) + 1.0
    return found[None, :] if len(value) == 1 else found[:, None]


def _repmat(value: Array, *lengths: Any) -> Array:
    allowed(*value.shape, *_shape(*lengths))
    return np.tile(value, _shape(*lengths))


def _size(value: Array, axis: Any = None) -> Any:
    return np.array(value.shape, float) if axis is None else value.shape[_count(axis) - 1]


def _each(function: Callable[[Array], Array]) -> Callable[[Any], Array]:
    return lambda value: function(numbers(value))


def _down(function: Callable[..., Any]) -> Callable[..., Array]:
    """Reduce as MATLAB does: down the columns, or along a single row."""

    def reduced(value: Any, axis: Any = None) -> Array:
        along = int(len(value) == 1) if axis is None else _count(axis) - 1
        return np.asarray(function(numbers(value), axis=along, keepdims=True))

    return reduced


def _extreme(name: str, function: Callable[..., Any]) -> Callable[..., Array]:
    return lambda a, b=None: _down(function)(a) if b is None else binary(name, a, b)


def _filled(value: float) -> Callable[..., Array]:
    return lambda *lengths: np.full(_shape(*lengths), value)


_SAME_IN_NUMPY = (
    "abs sqrt exp log log10 sin cos tan acos asin atan floor ceil sign isinf isnan isfinite"
    " deg2rad rad2deg"
)
_FILLERS = {"zeros": 0.0, "ones": 1.0, "true": True, "false": False, "pi": np.pi, "eps": 2.0**-52}
_FILLERS |= {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _each(getattr(np, name)) for name in _SAME_IN_NUMPY.split()},
    **{name: _filled(value) for name, value in _FILLERS.items()},
    **{name: _down(getattr(np, name)) for name in ("sum", "mean", "any", "all")},
    "min": _extreme("min", np.fmin.reduce),
    "max": _extreme("max", np.fmax.reduce),
    "mod": lambda a, b: binary("mod", a, b),
    "round": _each(lambda x: np.trunc(x + np.copysign(0.5, x))),
    "uminus": _each(np.negative),
    "not": _each(np.logical_not),
    "double": numbers,
    "transpose": lambda value: value.T,
    "colon": _colon,
    "find": _find,
    "repmat": _repmat,
    "size": _size,
    "numel": lambda value: value.size,
    "length": lambda value: max(value.shape) if value.size else 0,
    "isempty": lambda value: not value.size,
    "ismember": lambda a, b: np.isin(numbers(a), numbers(b)),
    "idx_dcline": lambda: {name: numbers(k) for k, name in enumerate(_DC_LINE_COLUMNS.split(), 1)},
    "toggle_dcline": _toggle_dcline,
    "struct": lambda *pairs: dict(zip(pairs[::2], pairs[1::2], strict=True)),
}
