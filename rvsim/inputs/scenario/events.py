"""`[[events]]`: outages, load steps, stuck devices and sensor faults."""

from rvsim.grid.system import System
from rvsim.inputs.scenario.faults import Faults
from rvsim.inputs.scenario.lines import Key
from rvsim.inputs.scenario.tables import EventTable
from rvsim.inputs.scenario.taps import unknown_branch_message
from rvsim.scenario.events import Event, event_error

# For each kind, the keys that hold its target and its amount.
_KEYS = {
    "branch_outage": ("branch", None),
    "generator_outage": ("generator", None),
    "load_step": ("bus", "factor"),
    "stuck_device": ("device", None),
    "sensor_noise": ("points", "deviation"),
    "sensor_bias": ("points", "offset"),
    "telemetry_loss": ("points", "chance"),
    "telemetry_delay": ("points", "delay_hours"),
}
_TIMING = ("step", "minute", "hours", "minutes")
_EVERYTHING = {"bus": "", "points": "*"}  # optional targets, whose default is "all"


def event(system: System | None, table: EventTable, key: Key, faults: Faults) -> Event | None:
    if table.kind is None:
        faults.require(table, key, kind="one of " + ", ".join(_KEYS))
        return None
    target_key, amount_key = _KEYS[table.kind]
    own = [name for name in (target_key, amount_key) if name]
    if table.kind == "telemetry_delay" and table.delay_seconds is not None:
        own[-1] = "delay_seconds"
    for name in sorted(table.model_fields_set - {"kind", *_TIMING, *own}):
        faults.add((*key, name), f"a {table.kind} has no {name}; it takes {' and '.join(own)}")
    needs = {name: f"a {table.kind} needs it" for name in own if name not in _EVERYTHING}
    faults.require(table, key, step="the hour in which it starts, counted from 0", **needs)
    target = getattr(table, target_key)
    if target is None and target_key not in _EVERYTHING:
        return None
    made = Event(
        table.kind,
        table.step or 0,
        table.hours,
        _EVERYTHING[target_key] if target is None else str(target),
        float(getattr(table, amount_key) or 0) if amount_key else 0.0,
        table.minute,
        table.minutes,
        table.delay_seconds or 0.0,
    )
    # If a device table has a fault, its devices are missing: do not report that again.
    unsure = target_key == "device" and (faults.within("taps") or faults.within("shunts"))
    if system is not None and not unsure and (cause := event_error(system, made)):
        cause = (
            unknown_branch_message(system.grid, made.target) if target_key == "branch" else cause
        )
        faults.add((*key, target_key), cause)
    return made
