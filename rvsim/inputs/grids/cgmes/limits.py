"""The operational limits of a CGMES model, on flows and on voltages."""

import math

from rvsim.inputs.grids.cgmes.objects import CimObject
from rvsim.inputs.grids.ratings import Unit

FLOW_LIMITS: dict[str, Unit] = {
    "CurrentLimit": "A",
    "ApparentPowerLimit": "MVA",
    "ActivePowerLimit": "MW",
}


def limits_on(owner: CimObject, *kinds: str) -> list[CimObject]:
    """Return the limits of a terminal, or those of equipment that name no terminal."""
    if owner.kind == "Terminal":
        sets = owner.referrers("Terminal", "OperationalLimitSet")
    else:
        sets = owner.referrers("Equipment", "OperationalLimitSet")
        sets = [found for found in sets if not found.text("Terminal")]
    return [limit for found in sets for limit in found.referrers("OperationalLimitSet", *kinds)]


def limit_value(limit: CimObject) -> float:
    """Return the limit's present value, or else its normal one; infinite if it is none."""
    name = "normalValue" if limit.text("normalValue") and not limit.text("value") else "value"
    value = math.inf if limit.text(name).lower() in ("inf", "infinity") else limit.number(name)
    return value if value > 0 else math.inf


def is_permanent(limit: CimObject) -> bool:
    """Return whether a limit is a PATL, or has no kind and no duration."""
    if (kind := limit.link("OperationalLimitType")) is None:
        return True
    if named := kind.text("limitType") or kind.text("kind"):
        return named == "patl"
    timed = kind.number("acceptableDuration", 0) > 0 or "tatl" in kind.name.lower()
    return kind.name.lower() == "patl" or kind.flag("isInfiniteDuration", not timed)


def voltage_limits_kv(owner: CimObject) -> list[tuple[bool, float]]:
    """Return the owner's voltage limits, each as whether it is an upper one, and its kV."""
    found = []
    for limit in limits_on(owner, "VoltageLimit"):
        kind = limit.link("OperationalLimitType")
        words = [kind.text(n).lower() for n in ("limitType", "kind", "direction", "name") if kind]
        sides = [word.startswith("high") for word in words if word.startswith(("high", "low"))]
        if not sides:
            limit.fault("its OperationalLimitType must say whether it is high or low")
        elif (kv := limit_value(limit)) < math.inf:
            found.append((sides[0], kv))
    return found
