"""The methods by name, and their traits. No other code tests a method's name."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

from rvsim.scenario.settings import MethodSettings
from rvsim.scenario.study import Study
from rvsim.scheduling.protocol import Context, Optimiser


@dataclass(frozen=True)
class Traits:
    """How a method takes part in a run. The defaults are those of a user's own optimiser."""

    package: str | None = None  # has `settings.Settings` and, if it plans, `optimiser.Optimiser`
    plans: bool = True  # it is asked for a plan before each hour
    once: bool = False  # only before the first, and that setting stays
    least_cost: bool = True  # if not, it has another aim, and may choose a higher cost for that
    reacts: bool = False  # its relays move devices within the hour
    baseline: bool = False  # it is cheap, so every report plays it to measure the run against
    replays: bool = False  # it plays the scenario's history, tick by tick, and so needs one
    budgeted: bool = True  # otherwise its moves are counted and priced, but never refused
    feeders: bool = True  # it does without the balanced model, so it runs on unbalanced feeders


_METHODS = {
    "three-stage": Traits("three_stage"),
    "int-pso": Traits("int_pso", feeders=False),
    "linear-lp": Traits("linear_lp", feeders=False),
    "benders-reserve": Traits("benders_reserve", least_cost=False, feeders=False),
    "elite-ga": Traits("elite_ga", feeders=False),
    "constant": Traits("constant", once=True, baseline=True),
    "recorded": Traits(plans=False, baseline=True, replays=True, budgeted=False),
    "local": Traits("baselines", plans=False, reacts=True, baseline=True),
    "fixed": Traits(plans=False, baseline=True),
}
NAMES = tuple(_METHODS)
METHODS = tuple(name for name in NAMES if not _METHODS[name].replays)  # any scenario can run these
OPTIMISERS = tuple(name for name in METHODS if not _METHODS[name].baseline)
BASELINES = tuple(name for name in METHODS if _METHODS[name].baseline)  # the most able first
RELAYS, NO_CONTROL, RECORDED, RETUNED = "local", "fixed", "recorded", "constant"
_OWN = Traits()


def traits(method: str) -> Traits:
    return _METHODS.get(method, _OWN)


def methods_for(study: Study) -> tuple[str, ...]:
    """Return the methods that have something to do in a study."""
    names = NAMES if study.record and len(study.record.controls) else METHODS
    return tuple(name for name in names if _METHODS[name].feeders or not study.system.grid.feeder)


def baselines_for(study: Study) -> tuple[str, ...]:
    """Return the baselines of a study's reports, in the order in which they are shown."""
    return tuple(name for name in methods_for(study) if _METHODS[name].baseline)


def settings_class(method: str) -> type[MethodSettings]:
    """Return the model of `[method.NAME]`. It loads no solver, so checks are quick."""
    package = traits(method).package
    return (
        import_module(f"rvsim.methods.{package}.settings").Settings if package else MethodSettings
    )


def settings_of(study: Study, method: str) -> Any:
    return settings_class(method).model_validate(study.methods.get(method, {}))


def build(method: str, context: Context) -> Optimiser:
    return import_module(f"rvsim.methods.{traits(method).package}.optimiser").Optimiser(context)
