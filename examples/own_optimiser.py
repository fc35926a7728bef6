"""A rule of your own as an optimiser, compared with the baselines."""

import numpy as np

from rvsim import api


class BanksFollowLoad:
    """Switch the banks in as the forecast load rises."""

    def __init__(self, context: api.Context):
        self.system = context.system
        self.banks = np.array(self.system.kinds) == "shunt"

    def plan(self, request: api.Request) -> api.Plan:
        load_mw = [hour.injections.load_mva.real.sum() for hour in request.hours]
        heavy = load_mw[0] > 0.8 * max(load_mw)
        setting = request.setting.copy()
        setting[self.banks] = self.system.high[self.banks] if heavy else 0.0
        return api.Plan(settings=np.array([setting]))


print(api.compare("ieee118", [BanksFollowLoad, "local", "fixed"], stability=False, runtime="local"))
