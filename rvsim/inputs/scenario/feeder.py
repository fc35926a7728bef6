"""What a scenario may say of an unbalanced feeder. All else needs the balanced model."""

from typing import Any

from rvsim.grid.model import Grid
from rvsim.inputs.scenario.faults import Faults
from rvsim.methods.registry import RELAYS

_WHOLE = ("budget", "load", "forecast", "limits", "boundary", "objective", "inverters", "time")
_DEVICE_KEYS = ("per_day", "min_interval_minutes", "move_price")
_KEYS: dict[str, tuple[str, ...] | None] = {
    **dict.fromkeys((*_WHOLE, "controls", "events", "method")),
    "grid": ("source", "vm_pu", "branch_limits", "branch_rating"),
    "taps": ("branches", *_DEVICE_KEYS),
    "shunts": ("buses", *_DEVICE_KEYS),
    "generators": ("vm_pu", "q_min_mvar", "q_max_mvar", "power_factor", "q_control"),
}
_DEFAULTS = {"active_power": "scheduled", "slack": "single", "ganged": False}
_NEW_EQUIPMENT = ("ratio", "mvar", "ganged", "compensators")


def suits_feeder(grid: Grid, raw: dict[str, Any], faults: Faults) -> bool:
    """Refuse what a feeder cannot do. Return False if any table asks for it."""
    if grid.feeder is None:
        return True
    refused = []

    def refuse(*key: str | int) -> None:
        cause = "an unbalanced feeder does not take this, which is for rvsim's balanced model"
        if key[-1] in _NEW_EQUIPMENT:
            cause = "OpenDSS solves a feeder, so put its equipment in the .dss file"
        if key == ("security",):
            cause = (
                "N-1 needs rvsim's balanced model, and an unbalanced feeder is solved by OpenDSS"
            )
        refused.append(key)
        if not faults.within(*key):
            faults.add(key, cause)

    for name, given in raw.items():
        if name not in _KEYS:
            refuse(name)
        elif allowed := _KEYS[name]:
            for k, table in enumerate(given) if isinstance(given, list) else [(None, given)]:
                for key, value in table.items() if isinstance(table, dict) else ():
                    if key not in allowed and value != _DEFAULTS.get(key):
                        refuse(name, key) if k is None else refuse(name, k, key)
    listed = raw["load"].get("series") if isinstance(raw.get("load"), dict) else None
    for k, series in enumerate(listed if isinstance(listed, list) else ()):
        if isinstance(series, dict) and series.get("quantity") in ("vm", "status", "position"):
            refuse("load", "series", k, "quantity")
    if isinstance(methods := raw.get("method"), dict) and methods.get(RELAYS):
        cause = "a feeder's relays are its RegControl and CapControl; set them in the .dss file"
        faults.add(("method", RELAYS), cause)
    prices = raw.get("objective")
    capped = isinstance(prices, dict) and "curtailment_per_mwh" in prices
    if capped and any(inverter.mw_curve for inverter in grid.feeder.inverters):
        cause = "what the feeder's volt-watt curves curtail cannot be priced; drop them, or this"
        faults.add(("objective", "curtailment_per_mwh"), cause)
    return not refused
