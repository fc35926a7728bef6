"""What a CGMES tap changer does at its present step.

The formulas are those of ENTSO-E's "Phase Shift Transformers Modelling".
"""

import cmath
import math
from dataclasses import dataclass

from rvsim.grid.devices import Steps
from rvsim.inputs.grids.cgmes.objects import CimObject
from rvsim.inputs.grids.parts import MOST_POSITIONS, tabled_steps

TAP_CHANGERS = (
    *("RatioTapChanger", "PhaseTapChangerTabular", "PhaseTapChangerLinear"),
    *("PhaseTapChangerSymmetrical", "PhaseTapChangerAsymmetrical"),
)


@dataclass
class Tap:
    """A tap changer's effect on its transformer at one position."""

    position: float
    ratio: float = 1.0  # of its winding's rated voltage
    angle_deg: float = 0.0
    r: float = 1.0  # factors on the transformer's impedance and admittance
    x: float = 1.0
    g: float = 1.0
    b: float = 1.0
    steps: Steps | None = None  # if it changes only the ratio


def read_tap(changer: CimObject, x_ohms: list[float]) -> Tap:
    """Return the tap's effect. `x_ohms` has the transformer's reactance as each end sees it."""
    low, high = sorted(round(changer.number(name)) for name in ("lowStep", "highStep"))
    neutral = changer.number("neutralStep")
    tap = Tap(changer.number("step"))
    family = "RatioTapChanger" if changer.kind == "RatioTapChanger" else "PhaseTapChanger"
    table = changer.link(f"{family}Table")
    points = table.referrers(f"{family}Table", f"{family}TablePoint") if table else []
    if points or changer.kind == "PhaseTapChangerTabular":
        _read_table(changer, {round(point.number("step")): point for point in points}, tap)
    elif family == "RatioTapChanger":
        step = changer.number("stepVoltageIncrement") / 100
        tap.ratio = 1 + (tap.position - neutral) * step
        usable = step and 0 < high - low < MOST_POSITIONS
        tap.steps = Steps(low, high, low, 1 - neutral * step, step) if usable else None
    else:
        _read_phase_shifter(
            changer, x_ohms, tap, [step - neutral for step in (tap.position, low, high)]
        )
    if not tap.ratio > 0:
        changer.fault("its step leaves the winding no voltage")
        tap.ratio = 1.0
    if tap.steps and tap.steps.values.min() <= 0:
        tap.steps = None
    if family == "PhaseTapChanger":
        changer.notice("a phase shifter is held where it stands")
    elif not tap.steps and high > low:
        changer.notice("its ratio does not rise or fall with each step; it is held where it stands")
    return tap


def _read_table(changer: CimObject, points: dict[int, CimObject], tap: Tap) -> None:
    if (now := points.get(round(tap.position))) is None:
        changer.fault("its table has no point for its step")
        return
    by_ratio = changer.kind == "RatioTapChanger"
    tap.ratio = now.number("ratio", None if by_ratio else 1)
    tap.angle_deg = now.number("angle", 0 if by_ratio else None)
    tap.r, tap.x, tap.g, tap.b = (1 + now.number(name, 0) / 100 for name in "rxgb")
    if by_ratio:
        low, high = sorted((changer.number("lowStep"), changer.number("highStep")))
        tap.steps = tabled_steps(
            {k: p.number("ratio") for k, p in points.items() if low <= k <= high}
        )
        if len({point.number("x", 0) for point in points.values()}) > 1:
            changer.notice("its impedance stays that of its present step when it moves")


def _read_phase_shifter(
    changer: CimObject, x_ohms: list[float], tap: Tap, moved: list[float]
) -> None:
    """`moved` has the present, lowest and highest steps, counted from the neutral one."""
    step = math.radians(
        changer.number(
            "stepPhaseShiftIncrement", None if changer.kind == "PhaseTapChangerLinear" else 0
        )
    )
    boost = (
        changer.number(
            "voltageStepIncrement", 0 if changer.text("stepPhaseShiftIncrement") else None
        )
        / 100
    )
    if changer.kind == "PhaseTapChangerAsymmetrical":
        winding = math.radians(changer.number("windingConnectionAngle"))
        factors = [1 + cmath.rect(n * boost, winding) for n in moved]
        tap.ratio, angles = abs(factors[0]), [cmath.phase(factor) for factor in factors]
        sizes = [math.sin(a) / (math.sin(winding - a) or math.inf) for a in angles]
    else:
        angles = [n * step if step else 2 * math.atan(n * boost / 2) for n in moved]
        sizes = [math.sin(angle / 2) for angle in angles]
    tap.angle_deg = math.degrees(angles[0])
    # The reactance grows from xMin at the neutral step to xMax at the largest angle.
    least_ohm, most_ohm = changer.number("xMin", 0), changer.number("xMax", 0)
    # Files give these at the voltage of either end; xMin shows which.
    own_ohm = min(x_ohms, key=lambda ohm: abs(ohm - least_ohm)) if least_ohm > 0 else x_ohms[0]
    least_ohm = least_ohm if least_ohm > 0 else own_ohm
    if least_ohm and not own_ohm:
        changer.fault("it has an xMin, but its transformer's x is 0")
    largest = sizes[1] if angles[1] > angles[2] else sizes[2]
    if own_ohm and largest and 0 < least_ohm <= most_ohm:
        tap.x = (least_ohm + (most_ohm - least_ohm) * (sizes[0] / largest) ** 2) / own_ohm
