"""The observation: all that passes from the plant to those who control it."""

from dataclasses import dataclass

from rvsim.arrays import Bools, Floats
from rvsim.flow.result import Flow
from rvsim.grid.injections import Injections
from rvsim.grid.moment import Moment


@dataclass(frozen=True, eq=False)
class Observation:
    """What the sensors tell of one state of the grid."""

    moment: Moment
    setting: Floats  # as it was ordered
    flow: Flow  # NaN where a value is invalid
    deviation: Injections | None  # the moment's injections less the profile's; None if they agree
    stuck: Bools  # by control: the devices that report a fault
    stale: Bools | None = None  # by bus: its voltage is not up to date. None with sound sensors.
