"""The power flow engines, by name."""

from typing import Literal

from rvsim.flow.result import Engine
from rvsim.grid.network import Network

EngineName = Literal["klu", "pandapower"]


def make_engine(name: EngineName, network: Network) -> Engine:
    if network.grid.feeder:
        from rvsim.flow.feeder.engine import FeederFlow

        return FeederFlow(network)
    if name == "pandapower":  # 3 s and 270 MB to import
        from rvsim.flow.pandapower.engine import PandapowerFlow

        return PandapowerFlow(network)
    from rvsim.flow.power_flow import PowerFlow

    return PowerFlow(network)
