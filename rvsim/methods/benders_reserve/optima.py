"""Each hour's best setting with no budget. Similar hours share one, also from plan to plan."""

from collections.abc import Sequence
from dataclasses import dataclass

from rvsim.arrays import Floats
from rvsim.flow.margins import NO_MARGINS, Margins
from rvsim.grid.moment import Moment
from rvsim.methods.benders_reserve.decomposition import History

_MOST_KEPT = 24


@dataclass(frozen=True, eq=False)
class HourOptimum:
    """An hour's best setting with no budget."""

    hour: Moment
    pinned: Floats  # by control: its value where it was held, else inf
    paper: Floats  # the setting that the paper's method found
    setting: Floats  # the variant's
    solved: bool
    account: History  # the decomposition's history, under the name that runs store
    margins: Margins = NO_MARGINS


def to_remember(
    used: Sequence[HourOptimum], known: Sequence[HourOptimum]
) -> tuple[HourOptimum, ...]:
    """Return those in use and then the newest, to which the next forecast may come back."""
    in_use = dict.fromkeys(used)
    return tuple(in_use | dict.fromkeys(reversed(known)))[: max(len(in_use), _MOST_KEPT)]
