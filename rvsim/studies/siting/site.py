"""The siting study: choose compensation, and write it out with scenarios to replay."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from rvsim.errors import Fault, InputError, choice_faults, option, range_faults, refuse
from rvsim.feedback import Progress, no_progress
from rvsim.inputs.scenario import load_study, scenario_tables
from rvsim.loop.runtime import Runtime
from rvsim.methods.registry import settings_of
from rvsim.ownership import check_replaceable
from rvsim.report import write_siting_report
from rvsim.runs.run import new_folder
from rvsim.runs.spec import MAX_SEED
from rvsim.scenario.options import Variant
from rvsim.scenario.siting import SitingTable
from rvsim.scenario.study import Study
from rvsim.scheduling.protocol import Context
from rvsim.studies.siting.scenarios import scenario_texts
from rvsim.writing import replacing, write_json

_SEARCHES = {"elite-ga": True, "linear-lp": False}  # whether it searches plans, or sizes by an LP
METHODS = tuple(_SEARCHES)
RESULT, WITH_BANKS, WITHOUT_BANKS = "siting.json", "scenario.toml", "baseline.toml"
_MOST_STEPS = 2**20


@dataclass(frozen=True)
class SiteOptions:
    """The options of `rvsim site`."""

    method: str = "elite-ga"
    variant: Variant = "refined"
    seed: int = 0
    investment: float | None = None  # None: the scenario's
    sweep: Sequence[float] = ()  # other investments to plan for
    front: bool = False  # also find the best plan at every cost
    plan: Mapping[int, float] | None = None  # Mvar by bus number: score this, and search for none
    out: Path | None = None  # None: a new folder under runs/
    overwrite: bool = False


class Siting:
    """A siting study. Building it checks every input, before any runtime is started."""

    def __init__(self, scenario: str | Path, options: SiteOptions) -> None:
        self.study: Study = load_study(scenario)
        self.study.system.grid.require_balanced("siting")
        self._options, self._tables = options, scenario_tables(scenario)
        self._table = SitingTable.model_validate(self.study.siting or {})
        if faults := [*_option_faults(self.study, options), *self._step_faults(scenario)]:
            raise InputError(*faults)
        if options.investment is not None:
            self._table = self._table.model_copy(update={"investment": float(options.investment)})
        self.folder = options.out or new_folder(self.study.name, "site", options.method)
        self._check_free()
        self.notices = list(self.study.notices)
        if self.study.siting is None:
            self.notices.append(
                "the scenario has no [siting], so its costs and limits are defaults"
            )

    def _step_faults(self, scenario: str | Path) -> list[Fault]:
        step_mvar, max_mvar = (
            settings_of(self.study, "elite-ga").step_mvar,
            self._table.max_mvar,
        )
        if step_mvar is None or max_mvar / _MOST_STEPS <= step_mvar <= max_mvar:
            return []
        cause = (
            f"it is from {max_mvar / _MOST_STEPS:.3g} to max_mvar ({max_mvar:g}), not {step_mvar:g}"
        )
        return [Fault(str(scenario), "method.elite-ga.step_mvar", cause)]

    def _check_free(self) -> None:
        folder, again = self.folder, option("overwrite", True)
        if not next(place for place in (folder, *folder.parents) if place.exists()).is_dir():
            raise refuse(folder, option("out"), "this is a file, or inside one; name a folder")
        for path in (folder / name for name in (RESULT, WITH_BANKS, WITHOUT_BANKS, "report.html")):
            check_replaceable(path, self.study.origin.files)
            if path.exists() and not self._options.overwrite:
                cause = f"it holds {path.name} already; name another folder, or add {again}"
                raise refuse(folder, option("out"), cause)

    def run(self, runtime: Runtime, progress: Progress = no_progress) -> dict[str, Any]:
        """Search, write the result's files, and return the content of siting.json."""
        study, options = self.study, self._options
        self.folder.mkdir(parents=True, exist_ok=True)
        settings = settings_of(study, options.method)
        pool = runtime.pool(study.system)
        context = Context(study.system, pool, settings, options.variant, options.seed)
        result: dict[str, Any] = {"scenario": study.name, "method": options.method}
        result |= {"variant": options.variant, "seed": options.seed}
        result |= self._choose(context, progress)
        write_json(self.folder / RESULT, result)
        sites = {site["bus"]: site["mvar"] for site in result["sites"]}
        texts = scenario_texts(self._tables, study.system, sites)
        for name, text in zip((WITH_BANKS, WITHOUT_BANKS), texts, strict=True):
            with replacing(self.folder / name) as file:
                file.write(text)
        write_siting_report(self.folder)
        return result

    def _choose(self, context: Context, progress: Progress) -> dict[str, Any]:
        options, grid = self._options, context.system.grid
        if not _SEARCHES.get(options.method, True):
            from rvsim.studies.siting.linear_lp import size_compensation

            return size_compensation(context, self._table, progress)
        from rvsim.studies.siting.elite_ga import SitingRequest, site_compensation

        given_mvar = None
        if options.plan is not None:
            given_mvar = np.zeros(len(grid.buses))
            given_mvar[[grid.bus_index[bus] for bus in options.plan]] = list(options.plan.values())
        wanted = SitingRequest([float(limit) for limit in options.sweep], options.front, given_mvar)
        return site_compensation(context, self._table, wanted, progress)


def _option_faults(study: Study, options: SiteOptions) -> list[Fault]:
    causes = []
    limits = [("investment", options.investment or 0), *(("sweep", x) for x in options.sweep)]
    for keyword, limit in limits:
        if not (isinstance(limit, Real) and 0 <= float(limit) < math.inf):
            causes.append((keyword, f"an investment is a number, 0 or more, not {limit!r}"))
    asked = {"sweep": options.sweep, "front": options.front, "plan": options.plan is not None}
    for keyword in (keyword for keyword, given in asked.items() if given):
        if not _SEARCHES.get(options.method, True):
            causes.append((keyword, f"only {option('method', 'elite-ga')} has this option"))
        elif options.plan is not None and keyword != "plan":
            cause = f"{option('plan')} scores one plan and searches for none; drop one"
            causes.append((keyword, cause))
    if options.plan:
        buses = SitingTable(candidates=list(options.plan)).faults(study.system)
        causes += [("plan", cause) for _, cause in buses]
        causes += [
            ("plan", f"bus {bus} has {mvar:g} Mvar; a size is from 0 to 100000")
            for bus, mvar in options.plan.items()
            if not 0 <= mvar <= 1e5
        ]
    return [
        *choice_faults("method", options.method, METHODS),
        *choice_faults("variant", options.variant, ("paper", "refined")),
        *range_faults("seed", options.seed, 0, MAX_SEED),
        *(Fault("", option(keyword), cause) for keyword, cause in causes),
    ]
