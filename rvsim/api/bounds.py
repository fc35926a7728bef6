"""`bound`: how little any schedule could lose or cost."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from rvsim import feedback
from rvsim.api.arguments import runtime_of, study_of
from rvsim.api.results import table_of
from rvsim.errors import InputError, range_faults
from rvsim.plant.truth import true_system
from rvsim.runs.spec import make_spec
from rvsim.scenario.history import starting_at
from rvsim.scenario.options import RunOptions

if TYPE_CHECKING:
    import pandas as pd

    from rvsim.loop.runtime import Runtime
    from rvsim.scenario.options import RunSpec
    from rvsim.scenario.study import Study

_MOST_ROUNDS = 10


def check_rounds(tighten: int) -> None:
    if faults := range_faults("tighten", tighten, 0, _MOST_ROUNDS):
        raise InputError(*faults)


def proven_bound(study: Study, spec: RunSpec, runtime: Runtime, rounds: int) -> dict[str, Any]:
    """Return the bound's figures, with its progress shown and its notes passed on."""
    from rvsim.studies.bound import bound_figures

    if study.record is not None:  # held controls stay where the run's first hour has them
        start = study.record.start(study.system, spec.first_hour)
        study = replace(study, system=starting_at(study.system, start))
    with feedback.progress(f"{study.name}, bound") as progress:
        figures = bound_figures(
            study, spec, runtime.pool(true_system(study, spec)), rounds, progress
        )
    feedback.notice(*figures["notes"])
    return figures


def bound(
    scenario: Any,
    *,
    days: int | None = None,
    start: str | None = None,
    tighten: int = 0,
    seed: int = 0,
    runtime: str = "ray",
    address: str | None = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """Prove a lower bound on the loss and the cost of any schedule that keeps the limits.

    The arguments that are not listed here are those of `replay`.

    Args:
        days: Calendar days to bound. Default: the hours of `plan`.
        tighten: Rounds of bound tightening. Each takes up to 50 times as long as the first bound.
        seed: Draws the true grid of a scenario with `[model_error]`.

    Returns:
        A row for each hour: `step`, `time`, `bound_mwh`, `relaxed_mwh`, `bound_cost`, `converged`
        and `status` (`feasible`, `none_found` or `proven_infeasible`). `attrs` has the totals of
        the three figures over the hours that are not proven infeasible, `gap_percent`,
        `proven_infeasible_hours`, `none_found_hours`, `cones` and `notes`.
    """
    check_rounds(tighten)
    study = study_of(scenario)
    study.system.grid.require_balanced("the bound")
    spec = (
        make_spec(study, "plan", RunOptions(start=start, seed=seed))
        if days is None
        else make_spec(study, "replay", RunOptions(days=days, start=start, seed=seed))
    )
    feedback.notice(*study.notices)
    with runtime_of(runtime, address, workers) as opened:
        figures = proven_bound(study, spec, opened, tighten)
    return table_of(figures.pop("hours"), figures)
