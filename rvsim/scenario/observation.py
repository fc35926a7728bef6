"""The observation: all that passes from the plant to those who control it."""

from dataclasses import dataclass

from rvsim.arrays import Bools
from rvsim.flow.result import Flow
from rvsim.grid.injections import Injections
from rvsim.grid.moment import Moment


@dataclass(frozen=True, eq=False)
class Observation:
    """What the sensors tell of one state of the grid."""

    moment: Moment
    flow: Flow
    deviation: Injections | None  # the moment's injections less the profile's; None if they agree
    stuck: Bools  # by control: the devices that report a fault
