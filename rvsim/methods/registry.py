"""The methods by name. A method's package has `settings.Settings` and `optimiser.Optimiser`."""

from importlib import import_module

from rvsim.scenario.settings import MethodSettings
from rvsim.scheduling.protocol import Context, Optimiser

_PACKAGES = {
    "three-stage": "three_stage",
    "int-pso": "int_pso",
    "linear-lp": "linear_lp",
    "benders-reserve": "benders_reserve",
    "elite-ga": "elite_ga",
}
OPTIMISERS = tuple(_PACKAGES)
BASELINES = ("fixed", "local")
METHODS = (*OPTIMISERS, *BASELINES)


def settings_class(method: str) -> type[MethodSettings]:
    """Light to import, so that a scenario is checked before any solver loads."""
    if method == "local":
        return import_module("rvsim.methods.baselines.local").Settings
    if method not in _PACKAGES:
        return MethodSettings
    return import_module(f"rvsim.methods.{_PACKAGES[method]}.settings").Settings


def build(method: str, context: Context) -> Optimiser:
    return import_module(f"rvsim.methods.{_PACKAGES[method]}.optimiser").Optimiser(context)
