"""Apply each tap's position to its branch, and make devices of the ratio tap changers."""

import cmath
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rvsim.grid.devices import Steps, Winding
from rvsim.inputs.grids.pandapower.controllers import regulator
from rvsim.inputs.grids.pandapower.rows import Net, Row
from rvsim.inputs.grids.parts import MOST_POSITIONS, started, tabled_steps

_KINDS = ("Ratio", "Symmetrical", "Ideal", "Tabular")


@dataclass(frozen=True)
class TapLocation:
    """The branch end at which a winding's tap acts."""

    branch: int
    side: Literal["from", "to"]
    exponent: int = 1


@dataclass(frozen=True)
class _Tap:
    factor: complex  # on the winding's rated voltage, where the tap stands now
    position: float
    ratio_steps: Steps | None  # its range is set later; None if it cannot be moved


def tabled_row(net: Net, row: Row) -> Row | None:
    """Return the characteristic table's row for the present tap position, if there is a table."""
    if not row.flag("tap_dependency_table"):
        return None
    for entry in _table(net, row):
        if entry.optional("step") == row.optional("tap_pos"):
            return entry
    row.fault("trafo_characteristic_table has no row for its id and tap_pos")
    return None


def _table(net: Net, row: Row) -> list[Row]:
    key = row.optional("id_characteristic_table")
    return net.group("trafo_characteristic_table", "id_characteristic", key)


def apply_taps(net: Net, row: Row, places: dict[str, TapLocation], closed: bool) -> None:
    movable = []
    for prefix in ("tap", "tap2"):
        entry = tabled_row(net, row) if prefix == "tap" else None
        if not (entry or any(row.number(f"{prefix}_step_{u}", 0) for u in ("percent", "degree"))):
            continue
        if (place := places.get(row.text(f"{prefix}_side").lower())) is None:
            row.notice(f"{prefix}_side is not one of {', '.join(places)}; its tap has no effect")
            continue
        tap = _tabled(net, row, entry) if entry else _stepped(row, prefix)
        if not tap.factor.real > 0 and not entry and row.text(f"{prefix}_changer_type") != "Ideal":
            row.fault(f"{prefix}_pos leaves the winding no voltage; check it and its step")
            continue
        branch, factor = net.parts.branches[place.branch], tap.factor**place.exponent
        if place.side == "from":
            branch.ratio *= abs(factor)
        else:
            branch.ratio_to *= abs(factor)
        branch.shift_deg += math.degrees(cmath.phase(factor)) * (1 if place.side == "from" else -1)
        if closed and branch.in_service and (steps := _steps(net, row, prefix, tap)):
            movable.append((steps, place, abs(factor)))
    if not net.options.flag("calculate_voltage_angles", True):
        for place in places.values():
            net.parts.branches[place.branch].shift_deg = 0
    if len(movable) > 1:
        row.notice("its second tap changer is held where it stands")
    for steps, place, now in movable[:1]:
        branch = net.parts.branches[place.branch]
        scale = (branch.ratio if place.side == "from" else branch.ratio_to) / now
        winding = Winding(place.branch, place.side, scale, place.exponent)
        net.parts.add_tap(steps, winding, regulator(net, row))


def _stepped(row: Row, prefix: str) -> _Tap:
    step, degree = (row.number(f"{prefix}_step_{unit}", 0) for unit in ("percent", "degree"))
    step /= 100
    middle = (row.number(f"{prefix}_min", 0) + row.number(f"{prefix}_max", 0)) / 2
    neutral = row.number(f"{prefix}_neutral", middle)
    if not row.text(f"{prefix}_neutral"):
        row.notice(f"{prefix}_neutral is empty; the middle of the range is assumed")
    position = row.number(f"{prefix}_pos", neutral)
    if not (kind := row.text(f"{prefix}_changer_type")):
        kind = "Ratio" if step else "Ideal"
        row.notice(
            f"{prefix}_changer_type is empty, so pandapower ignores the tap; here it is {kind!r}"
        )
    elif kind not in _KINDS[:3]:
        row.fault(f"{prefix}_changer_type must be one of {', '.join(_KINDS)} (with its table)")
    moved = position - neutral
    if kind == "Ideal":
        if (step and degree) or abs(moved * step) > 2:
            row.fault(f"an ideal phase shifter takes {prefix}_step_degree or a small percent")
            return _Tap(1, position, None)
        angle = math.radians(moved * degree) + 2 * math.asin(moved * step / 2)
        return _Tap(cmath.rect(1, angle), position, None)
    turned = cmath.rect(step, math.radians(degree))
    ratio_steps = (
        Steps(0, 0, 0, 1 - neutral * turned.real, turned.real)
        if step and degree % 180 == 0
        else None
    )
    return _Tap(1 + moved * turned, position, ratio_steps)


def _tabled(net: Net, row: Row, entry: Row) -> _Tap:
    table, angle_deg = _table(net, row), entry.number("angle_deg", 0)
    ratio_steps = None
    if all(other.number("angle_deg", 0) == angle_deg for other in table):
        ratio_steps = tabled_steps(
            {round(e.number("step")): e.number("voltage_ratio") for e in table}
        )
    impedances = {e.text("vk_percent") + e.text("vk_hv_percent") for e in table}
    if ratio_steps and len(impedances) > 1:
        row.notice("its impedance stays that of its present position when its tap moves")
    factor = cmath.rect(entry.positive("voltage_ratio"), math.radians(angle_deg))
    return _Tap(factor, entry.number("step"), ratio_steps)


def _steps(net: Net, row: Row, prefix: str, tap: _Tap) -> Steps | None:
    if tap.ratio_steps is None:
        row.notice("its tap shifts the phase, or its ratio turns back; it is held where it stands")
        return None
    low, high = row.optional(f"{prefix}_min"), row.optional(f"{prefix}_max")
    if low > high:
        row.notice(f"{prefix}_min is above {prefix}_max; they are swapped")
        low, high = high, low
    zero, step, table = tap.ratio_steps.zero, tap.ratio_steps.step, tap.ratio_steps.table
    if table:
        low, high = np.fmax(low, tap.ratio_steps.first), np.fmin(high, tap.ratio_steps.last)
    if not 1 <= high - low < MOST_POSITIONS or min(zero + step * low, zero + step * high) <= 0:
        row.notice("its tap has no usable range; it is held unless a [[taps]] table gives one")
        return None
    steps = Steps(math.ceil(low), math.floor(high), 0, zero, step)
    if table:
        kept = table[steps.first - tap.ratio_steps.first : steps.last - tap.ratio_steps.first + 1]
        steps = Steps.of_values(steps.first, kept) or steps
    return started(steps, tap.position, f"the tap of {row}", net.findings)
