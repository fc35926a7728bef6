"""Read the settings of a net's controllers. No controller's code is imported or run."""

import json
from collections.abc import Iterator
from enum import Enum
from typing import Any

import numpy as np

from rvsim.grid.devices import Regulator
from rvsim.inputs.grids.pandapower.rows import Net, Row
from rvsim.inputs.grids.parts import Generator

_TAP_CONTROLLERS = ("DiscreteTapControl", "ContinuousTapControl")
_DEEPEST = 4  # an object, its attributes, an array, a wrapped number


def read_controllers(net: Net) -> None:
    """Keep the controllers' settings in `net.controllers`, by the element that they move."""
    for row in net.rows("controller"):
        if not row.on:
            continue
        kind, settings = _settings(row.cell("object"))
        if kind == "BinarySearchControl" and _holds_a_voltage(settings):
            _read_station_controller(net, row, settings)
            continue
        if kind in _TAP_CONTROLLERS:
            table = settings.get("element") or settings.get("trafotable") or "trafo"
            column = "element_index" if "element_index" in settings else "tid"
        elif kind == "DiscreteShuntController":
            table, column = "shunt", "shunt_index"
        else:
            row.notice("not run; a method or a client moves the controls")
            continue
        row.notice("it acts only under the method local, and in a power flow with controls")
        for element in _by_element(net, row, settings, column):
            net.controllers[str(table), element.optional(column)] = element


def _holds_a_voltage(settings: dict[str, Any]) -> bool:
    mode = settings.get("control_modus", settings.get("voltage_ctrl"))
    return mode in ("V_ctrl", True) and settings.get("output_element") in ("gen", "sgen")


def _read_station_controller(net: Net, row: Row, settings: dict[str, Any]) -> None:
    if settings.get("in_service") in (False, "false"):
        return
    measured = (
        settings.get("input_element_index")
        if settings.get("input_element") == "res_bus"
        else settings.get("bus_idx")
    )
    bus = measured[0] if isinstance(measured, list) and measured else measured
    units = list(_by_element(net, row, settings | {"bus": bus}, "output_element_index"))
    if not units or units[0].optional("bus") not in net.parts.index:
        row.notice("not run; its controlled bus is not in the bus table")
        return
    if not any(unit.flag("output_element_in_service", True) for unit in units):
        row.notice("not run; output_element_in_service is false for each of its units")
        return
    row.notice("its units hold its bus in every power flow, as with run_control, and have no droop")
    for unit in units:
        net.controllers[settings["output_element"], unit.optional("output_element_index")] = unit


def join_station_controller(net: Net, element: Row, unit: Generator) -> bool:
    """Let a generator hold its station controller's bus. Return False if it has none."""
    settings = net.controllers.get((element.table, element.index))
    if settings is None:
        return False
    if not (share := settings.optional("output_values_distribution", 1)) > 0:
        unit.q_mvar = 0.0  # as pandapower's controller sets it
        return False
    if not settings.flag("output_element_in_service", True):
        return False
    unit.regulates, unit.vm_pu = True, settings.positive("set_point")
    unit.regulated_bus, unit.own_share = net.bus(settings), 100 * share
    plant = [u for u in net.parts.generators if u.bus == unit.bus and u.regulated_bus is not None]
    total = 100 * share * element.on + (plant[0].share if len(plant) > 1 else 0)
    for member in plant:
        member.share = total
    return True


def regulator(net: Net, element: Row) -> Regulator | None:
    """Return the band that a controller gives this transformer or shunt, if one does."""
    if (settings := net.controllers.get((element.table, element.index))) is None:
        return None
    low_pu, high_pu = settings.optional("vm_lower_pu"), settings.optional("vm_upper_pu")
    if not settings.text("vm_lower_pu"):
        set_pu, tolerance_pu = settings.optional("vm_set_pu"), settings.optional("tol", 1e-3)
        low_pu, high_pu = set_pu - tolerance_pu, set_pu + tolerance_pu
    if element.table == "shunt":
        number = settings.optional("controlled_bus")
    else:
        number = element.optional(f"{settings.text('side') or 'lv'}_bus")
    if number not in net.parts.index or not 0 < low_pu <= high_pu < 2:
        settings.notice("its bus or its band is not valid, so it is not used")
        return None
    return Regulator(net.parts.index[int(number)], low_pu, high_pu)


def _by_element(net: Net, row: Row, settings: dict[str, Any], column: str) -> Iterator[Row]:
    """One controller may move several elements, with a list for any of its settings."""
    indices = settings.get(column)
    count = len(indices) if isinstance(indices, list) else 1
    for k in range(count):
        cells = {
            name: value[k] if isinstance(value, list) and len(value) == count else value
            for name, value in settings.items()
        }
        yield Row("controller", row.index, cells, net.findings)


def _settings(controller: Any) -> tuple[str, dict[str, Any]]:
    """Return a controller's class name and attributes, whether it is an object or a saved one."""
    try:
        if isinstance(controller, str):
            controller = json.loads(controller)
        if isinstance(controller, dict):
            kind, saved = controller["_class"], controller["_object"]
            attributes = json.loads(saved) if isinstance(saved, str) else saved
        else:
            kind, attributes = type(controller).__name__, vars(controller)
        return str(kind), {name: _plain(value) for name, value in attributes.items()}
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        return "", {}


def _plain(value: Any, depth: int = 0) -> Any:
    if depth > _DEEPEST:
        return None
    if isinstance(value, dict):
        return _plain(value.get("_object"), depth + 1)
    if isinstance(value, Enum):
        return value.value
    if not isinstance(value, str) and np.iterable(value):
        return [_plain(item, depth + 1) for item in value]
    return value
