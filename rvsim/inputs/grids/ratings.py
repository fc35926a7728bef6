"""Turn the limits on current and power at a branch's ends into its ratings."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from rvsim.inputs.grids.common import Findings
from rvsim.inputs.grids.parts import Branch

Unit = Literal["A", "MVA", "MW"]


class Limit(NamedTuple):
    """A limit on the flow at one end of a branch, whose bus has this base voltage."""

    value: float
    unit: Unit
    base_kv: float

    @property
    def mva(self) -> float:
        return self.value * (math.sqrt(3) * self.base_kv / 1000 if self.unit == "A" else 1)


def rate(branch: Branch, ends: Sequence[Sequence[Limit]], findings: Findings) -> None:
    """Give each end its tightest limit. `ends` has the from end's limits, and the to end's."""
    ends = [[limit for limit in end if 0 < limit.value < math.inf] for end in (*ends, ())][:2]
    if not (limits := [*ends[0], *ends[1]]):
        return
    branch.rating_mva, branch.rating_to_mva = (
        min((limit.mva for limit in end), default=math.inf) for end in ends
    )
    branch.rated_by_current = min(limits, key=lambda limit: limit.mva).unit == "A"
    units, place = {limit.unit for limit in limits}, f"branch {branch.name or branch.site!r}"
    if "MW" in units:
        findings.notice(place, "its limit on MW is kept as one on MVA, which is stricter")
    if "A" in units and len(units) > 1:
        findings.notice(place, "of its limits on current and power, the tighter at 1 pu is kept")
