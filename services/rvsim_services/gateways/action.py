"""What a master asks of a point, and the service's command for it."""

import math
from dataclasses import dataclass
from typing import Literal

from rvsim_api import pb
from rvsim_services.gateways.errors import Refused
from rvsim_services.gateways.point_map import ADVANCE, STEP, MappedPoint

_OUT_OF_RANGE = pb.REFUSAL_REASON_OUT_OF_RANGE


@dataclass(frozen=True)
class Action:
    """Set a point to a value, move its device to a position, or move it by a number of steps."""

    row: MappedPoint
    kind: Literal["value", "position", "steps"]
    amount: float

    @property
    def control(self) -> str:
        return control_of(self.row)

    def whole_amount(self) -> int:
        if not (abs(self.amount) < 2**31 and abs(self.amount - round(self.amount)) < 1e-4):
            raise Refused(_OUT_OF_RANGE, f"{self.row.id} takes a whole number, not {self.amount:g}")
        return round(self.amount)

    def command(self) -> pb.Command:
        point, control = self.row.point, self.control
        if self.kind != "value" and self.row.device is None:
            raise Refused(_OUT_OF_RANGE, f"{control} has no steps")
        if self.kind == "steps":
            up, down = max(self.whole_amount(), 0), max(-self.whole_amount(), 0)
            return pb.Command(control=control, raise_steps=up or None, lower_steps=down or None)
        if self.kind == "position" or not point.control:
            return pb.Command(control=control, set_position=self.whole_amount())
        if math.isnan(self.amount) and point.kind in (pb.POINT_KIND_P, pb.POINT_KIND_Q):
            return pb.Command(control=control, follow_schedule=True)
        if not math.isfinite(self.amount):
            raise Refused(_OUT_OF_RANGE, f"{control} takes a finite number")
        return pb.Command(control=control, set_value=self.amount)


def control_of(row: MappedPoint) -> str:
    """Return what a command to this point moves. The two points that advance count as one."""
    return ADVANCE if row.id == STEP else (row.device or row.point).id
