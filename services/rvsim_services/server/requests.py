"""Validates clients' requests and converts them to the loop's records."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rvsim.arrays import Floats
from rvsim.errors import nearest
from rvsim.grid.model import Grid
from rvsim.grid.system import System
from rvsim.loop.ledger import Commands
from rvsim.loop.loop import Loop
from rvsim.methods.registry import NAMES
from rvsim.plant.overrides import Override
from rvsim.plant.sensors import MOST_DELAY_HOURS, unmatched_faults
from rvsim.scenario.events import Event, event_error
from rvsim.scenario.study import Study
from rvsim_api.v1 import rvsim_pb2 as pb
from rvsim_services.server.points import ServedPoints
from rvsim_services.server.rejections import invalid, minute_of_hour, not_found, quoted, within

_LARGEST = 1e9
_TARGET_LENGTH = 128
_ROUNDING = 1e-10  # relative: a limit or a value that went through a file's 12 digits is still it


def enum_name(enum: Any, number: int, field: str) -> Any:
    """Return the loop's name for an enum's value: FAULT_KIND_LOAD_STEP is "load_step"."""
    prefix = enum.Name(0).removesuffix("UNSPECIFIED")
    if number == 0 or number not in enum.values():
        raise invalid(f"{field} must be one of {', '.join(enum.keys()[1:])}")
    return enum.Name(number).removeprefix(prefix).lower()


def method(name: str) -> str:
    if name not in NAMES:
        raise not_found(f"there is no method {quoted(name)}; {nearest(name[:80], NAMES)}")
    return name


def by_control(
    points: ServedPoints, study: Study, commands: Sequence[pb.Command]
) -> dict[int, pb.Command]:
    system, found = study.system, dict[int, pb.Command]()
    if not commands:
        raise invalid("commands is empty; give at least one")
    for command in commands:
        name, action = command.control, command.WhichOneof("action")
        if (k := system.index.get(name)) is None:
            if name in points.index or not name:
                raise invalid(f"{name!r} is not a control; ListPoints marks those that are")
            raise not_found(f"there is no control {quoted(name)}; {nearest(name[:80], system.ids)}")
        if k in found:
            raise invalid(f"{name} is commanded twice in one batch")
        if cause := _fault(system.kinds[k], action, command):
            raise invalid(f"{name}: {cause}")
        found[k] = command
    return found


def _fault(kind: str, action: str | None, command: pb.Command) -> str:
    if action is None:
        return "give set_value, set_position, raise_steps, lower_steps or follow_schedule"
    if action == "set_value":
        return "" if math.isfinite(command.set_value) else "set_value must be a finite number"
    if action == "follow_schedule":
        fits = kind in ("p", "q") and command.follow_schedule
        return "" if fits else "follow_schedule is for p and q controls, and must be true"
    if kind not in ("tap", "shunt"):
        return f"it has no steps, so it takes set_value, not {action}"
    return "" if action == "set_position" or getattr(command, action) else f"{action} is 1 or more"


def batch(system: System, setting: Floats, commands: dict[int, pb.Command]) -> Commands:
    """Convert validated commands to target values. Raise and lower count from `setting`."""
    positions, values = None, dict[int, float]()
    for k, command in commands.items():
        action = command.WhichOneof("action")
        if action == "follow_schedule":
            values[k] = math.nan
        elif action == "set_value":
            near = (setting[k], system.low[k], system.high[k])
            close = (x for x in near if math.isclose(x, command.set_value, rel_tol=_ROUNDING))
            values[k] = next(close, command.set_value)
        else:
            positions = system.positions(setting) if positions is None else positions
            moved = positions[k] + command.raise_steps - command.lower_steps
            positions[k] = command.set_position if action == "set_position" else moved
    wanted = setting.copy() if positions is None else system.placed(setting, positions)
    wanted[list(values)] = list(values.values())
    controls = np.array(list(commands), np.int64)
    return Commands(controls, wanted[controls])


def overrides(grid: Grid, request: pb.SetInjectionsRequest) -> tuple[Override, ...]:
    found: dict[tuple[int, str], Override] = {}
    if not request.injections:
        raise invalid("injections is empty; give at least one")
    for injection in request.injections:
        quantity, value = enum_name(pb.Quantity, injection.quantity, "quantity"), None
        name = injection.node or injection.bus
        bus = _node(grid, injection.node, quantity) if grid.feeder else grid.bus_index.get(name)
        if bus is None or not grid.buses.in_service[bus]:
            raise not_found(f"there is no bus {str(name)[:100]} in service")
        if injection.HasField("value"):
            value = within(f"{quantity} at bus {name}", injection.value, -_LARGEST, _LARGEST)
        if (bus, quantity) in found:
            raise invalid(f"{quantity} at bus {name} is set twice in one batch")
        found[bus, quantity] = Override(bus, quantity, value, request.lasting)
    return tuple(found.values())


def event(points: ServedPoints, loop: Loop, fault: pb.Fault, minute: float) -> Event:
    """Convert a fault that is injected at this minute of the open hour."""
    kind, now = enum_name(pb.FaultKind, fault.kind, "fault.kind"), loop.state.step
    most = {"telemetry_loss": 1, "telemetry_delay": MOST_DELAY_HOURS}.get(kind, _LARGEST)
    within("fault.amount", fault.amount, -most if kind == "sensor_bias" else 0, most)
    step = fault.step if fault.HasField("step") else now
    within("fault.step", step, now, loop.spec.steps - 1)
    if fault.HasField("hours") and fault.hours == 0:
        raise invalid("fault.hours is 1 or more; leave it out for the rest of the run")
    if len(fault.target) > _TARGET_LENGTH:
        raise invalid(f"fault.target may have {_TARGET_LENGTH} characters")
    within("fault.delay_seconds", fault.delay_seconds, 0, 3600 * MOST_DELAY_HOURS)
    if fault.delay_seconds and (kind != "telemetry_delay" or fault.amount):
        raise invalid("fault.delay_seconds is for a telemetry delay, in place of its amount")
    minutes = fault.minutes if fault.HasField("minutes") else None
    if minutes is not None:
        within("fault.minutes", minutes, 0.001, _LARGEST)
    starts = minute if step == now and minutes else 0.0
    if fault.HasField("minute"):
        starts = minute_of_hour("fault.minute", fault.minute)
        if step == now and starts < minute:
            raise invalid(f"fault.minute {starts:.9g} has passed; it is minute {minute:.9g}")
    timing = (starts, minutes, fault.delay_seconds)
    made = Event(kind, step, fault.hours or None, fault.target, fault.amount, *timing)
    if cause := event_error(loop.study.system, made) or "".join(unmatched_faults(points, [made])):
        raise not_found(cause)
    return made


def _node(grid: Grid, name: str, quantity: str) -> int | None:
    """Return the phase node of an injection. OpenDSS can only change a load or unit that it has."""
    if not name:
        raise invalid("on a feeder, an injection names its `node`, such as 671.1")
    units, bus = grid.generators, grid.bus_index.get(name := name.lower())
    able = units.bus[~units.slack] if quantity.startswith("generation") else np.zeros(0, int)
    if len(able) and name in grid.generator_labels:
        bus = int(units.bus[grid.generator_labels.index(name)])
        if np.count_nonzero(able == bus) > 1:
            raise invalid(f"{name} shares its node with others; set {grid.buses.number[bus]}")
    if bus is not None and bus not in able and not grid.limited[bus]:
        raise invalid(f"{name} has no load whose {quantity} could be set; add one to the .dss file")
    return bus
