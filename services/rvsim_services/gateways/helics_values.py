"""Read a HELICS input as a number in its point's unit.

HELICS's own conversion is not used. It passes complex values and unknown units unconverted, makes
NaN of "kVAr", and reads "mw" as milliwatts.

Of a complex power, a point in MW takes the real part and one in Mvar the imaginary part. A vector,
or an unknown unit with no `scale`, stops the gateway.
"""

import cmath
import json
import math
import re
from typing import Any

import helics

from rvsim_services.gateways.point_map import MappedPoint

_POWER = re.compile(r"(|k|m|g|kilo|mega|giga)(?:w|watts?|va|vars?)", re.IGNORECASE)
_MEGA_BY_PREFIX = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_PER_UNIT = {"pu": 1.0, "p.u.": 1.0, "puv": 1.0, "ratio": 1.0, "1": 1.0, "%": 0.01, "percent": 0.01}
_UNSTATED = ("", "def", "any")


def published_unit(row: MappedPoint) -> str:
    """Return the unit of a point's publication: none if it is scaled, or HELICS has no such."""
    return row.point.unit if abs(row.scale) == 1 and row.point.unit != "ratio" else ""


def input_value(row: MappedPoint, handle: Any) -> float:
    """Return an input's value. Raise `ValueError` if its meaning is not certain."""
    units = _each_source(helics.helicsInputGetInjectionUnits(handle))
    types = _each_source(helics.helicsInputGetPublicationType(handle))
    divisors, is_complex = {divisor(row, unit) for unit in units}, {"complex" in t for t in types}
    if len(divisors) > 1 or len(is_complex) > 1:
        raise ValueError(f"its publications differ in unit or type: {', '.join(units + types)}")
    phasor, vector = is_complex.pop(), any("vector" in kind for kind in types)
    if vector and len(helics.helicsInputGetVector(handle)) != 1 + phasor:
        raise ValueError("it takes one number, not a vector")
    number = helics.helicsInputGetComplex(handle)
    if cmath.isnan(number):
        return math.nan
    # A text such as "3+4j" is complex too.
    value = _part(row.point.unit, number) if phasor or number.imag else number.real
    return value / divisors.pop()


def divisor(row: MappedPoint, unit: str) -> float:
    """Return what a number in this unit is divided by, with the row's scale counted once."""
    wanted, scaled = row.point.unit, abs(row.scale) != 1
    if unit.strip() in _UNSTATED or not wanted:
        return row.scale
    size = _size(unit.strip(), wanted)
    if size == 1 or (scaled and (size is None or math.isclose(size * abs(row.scale), 1))):
        return row.scale
    if size is None:
        raise ValueError(f"{unit!r} cannot be converted to {wanted}; give the row a scale")
    if scaled:
        raise ValueError(f"its scale of {row.scale:g} does not fit {unit!r}; set the scale to 1")
    return row.scale / size


def _size(unit: str, wanted: str) -> float | None:
    """Return a unit's size in the wanted unit, or None if it is unknown or of another kind."""
    if wanted not in ("MW", "Mvar"):
        return _PER_UNIT.get(unit.lower())
    found = _POWER.fullmatch(unit)
    if found is None or re.match("m[WV]", unit):  # milli, or a slip for mega
        return None
    return _MEGA_BY_PREFIX[found[1][:1].lower()]


def _part(unit: str, number: complex) -> float:
    """Return P or Q of a complex power, or the magnitude of a voltage or a ratio."""
    if not unit:
        raise ValueError("a position is not a complex number")
    return {"MW": number.real, "Mvar": number.imag}.get(unit, abs(number))


def _each_source(text: str) -> list[str]:
    """HELICS gives a JSON list where an input's publications differ."""
    return list(json.loads(text)) if text.startswith('["') else [text]
