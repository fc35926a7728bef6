"""`rvsim site --method elite-ga`: the searches that were asked for, and their results."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rvsim.arrays import Floats
from rvsim.feedback import Progress, no_progress
from rvsim.grid.model import Grid
from rvsim.methods.elite_ga.charts import betweenness_chart, convergence_chart, outage_chart
from rvsim.methods.elite_ga.fitness import FitnessTerms, fitness, objective, penalty
from rvsim.scenario.siting import SitingTable
from rvsim.scheduling import diagnostics
from rvsim.scheduling.protocol import Context
from rvsim.studies.contingencies import case_figures, outcome_figures
from rvsim.studies.siting.plans import price
from rvsim.studies.siting.search import ModeStudy, SitingSearch
from rvsim.text import listed


@dataclass(frozen=True, eq=False)
class SitingRequest:
    """What a siting study is asked beyond its one plan."""

    sweep: Sequence[float] = ()  # other investments
    front: bool = False
    given_mvar: Floats | None = None  # by bus: score this plan, and search for none


class _SearchProgress:
    """Progress over several searches. Each has its own share, since it may end early."""

    def __init__(self, progress: Progress, total: int) -> None:
        self._progress, self._total, self._done, self._end = progress, total, 0, 0

    def begin(self, evaluations: int) -> None:
        self._done, self._end = self._end, self._end + evaluations
        self.advance(0)

    def advance(self, evaluations: int) -> None:
        self._done = min(self._done + evaluations, self._end)
        self._progress(self._done, self._total)


def site_compensation(
    context: Context, table: SitingTable, request: SitingRequest, progress: Progress = no_progress
) -> dict[str, Any]:
    search, grid = SitingSearch(context, table), context.system.grid
    searched = request.given_mvar is None
    investments = sorted({table.investment, *request.sweep}) if searched else []
    total = len(investments) * search.evaluations + request.front * search.ga_evaluations + 1
    bar, histories, front = _SearchProgress(progress, total), {}, None
    search.on_scored = bar.advance
    for investment in investments:
        bar.begin(search.evaluations)
        histories[f"investment {investment:g}"] = search.search(investment)
    if request.front:
        bar.begin(search.ga_evaluations)
        front = search.by_bus(search.front(investments[-1]))
    bar.begin(1)

    added_mvar = request.given_mvar
    if added_mvar is None:
        added_mvar = search.by_bus(search.best(table.investment)[None])[0]
    plan, before = _plans(search, grid, np.array([added_mvar, 0 * added_mvar]))
    result: dict[str, Any] = plan | {"investment": table.investment, "before": before}
    result |= {"penalty": penalty(table.weights), "evaluations": len(search.record.fitness)}
    result |= {"outages": [], "notices": [], "charts": [], "tables": _plan_tables(plan, before)}
    if searched and not plan["sites"]:
        result["reason"] = _why_nothing(search)
    elif plan["cost"] > table.investment:
        result["notices"].append(f"this plan costs more than the investment, {table.investment:g}")
    if request.sweep:
        best = search.by_bus(np.array([search.best(limit) for limit in investments]))
        swept = zip(investments, _plans(search, grid, best), strict=True)
        result["sweep"] = [{"investment": limit} | found for limit, found in swept]
        result["tables"].append(_plans_table("By investment", result["sweep"], "investment"))
    if front is not None:
        _add_front(result, _plans(search, grid, front))
    for mode in search.modes:
        _add_outages(result, grid, mode, added_mvar, f", {mode.label}" if table.modes else "")
    if any(map(len, histories.values())):
        result["charts"].append(convergence_chart(histories, result["penalty"]))
    bar.advance(1)
    return result


def _plans(search: SitingSearch, grid: Grid, added_mvar: Floats) -> list[dict[str, Any]]:
    weights, plans = search.table.weights, []
    for by_bus, values in zip(added_mvar, np.transpose(search.terms(added_mvar)), strict=True):
        terms, buses = FitnessTerms(*values), np.flatnonzero(by_bus)
        named = {"F": objective(terms, weights), "M": terms.margin, "Mp": terms.active}
        named |= {"Mq": terms.reactive, "Mv": terms.voltage, "Gl": terms.loss, "Gct": terms.cost}
        named |= {"breach": terms.breach}
        plans.append(
            {
                "sites": [
                    {"bus": search.table.number_of(grid, int(b)), "mvar": float(by_bus[b])}
                    for b in buses
                ],
                "cost": float(price(search.table, by_bus)),
                "fitness": float(fitness(terms, weights)),
                "terms": {name: round(float(value), 12) + 0.0 for name, value in named.items()},
                "unsolved": int(terms.unsolved),
            }
        )
    return plans


def _why_nothing(search: SitingSearch) -> str:
    table = search.table
    plans = search.within(table.investment)
    if plans.most_sites:
        return "no plan that was tried scores higher than building nothing"
    return (
        f"the investment of {table.investment:g} is below the cost of one site: "
        f"{table.site_cost:g}, and {table.cost_per_mvar * plans.step_mvar:g} for the smallest "
        f"bank, of {plans.step_mvar:g} Mvar"
    )


def _plan_tables(plan: dict[str, Any], before: dict[str, Any]) -> list[dict[str, Any]]:
    meanings = {"M": "margin", "Mp": "active", "Mq": "reactive", "Mv": "voltage"}
    meanings |= {"Gl": "change in loss", "Gct": "change in cost", "F": "objective"}
    meanings |= {"breach": "limits newly broken"}
    rows = [[f"{k}, {text}", before["terms"][k], plan["terms"][k]] for k, text in meanings.items()]
    rows += [[name, before[name], plan[name]] for name in ("unsolved", "fitness")]
    return [diagnostics.table("The fitness and its terms", ("term", "before", "after"), rows)]


def _plans_table(title: str, plans: list[dict[str, Any]], *first: str) -> dict[str, Any]:
    columns = (*first, "cost", "fitness", "unsolved")
    rows = [
        [
            *(plan[column] for column in columns),
            ", ".join("{bus}={mvar:g}".format(**site) for site in plan["sites"]) or "nothing",
        ]
        for plan in plans
    ]
    return diagnostics.table(title, (*columns, "bus=Mvar"), rows)


def _add_front(result: dict[str, Any], front: list[dict[str, Any]]) -> None:
    series = {}
    for unsolved in sorted({plan["unsolved"] for plan in front}):
        alike = [plan for plan in front if plan["unsolved"] == unsolved]
        series[f"{unsolved} unsolved"] = (
            [p["cost"] for p in alike],
            [p["terms"]["F"] for p in alike],
        )
    result["front"] = front
    result["tables"].append(_plans_table("Cost and benefit", front))
    result["charts"].append(diagnostics.chart("Cost and benefit", ("cost", "F"), "line", series))


def _add_outages(
    result: dict[str, Any], grid: Grid, mode: ModeStudy, added_mvar: Floats, suffix: str
) -> None:
    """Add every outage's result before and after building, from the plant's power flow."""
    evaluator, cases = mode.evaluator, mode.cases
    sides = {"before": mode.before, "after": mode.outcomes(added_mvar)}
    margins = {
        side: np.where(figures.solved, figures.margin, np.nan)[:, 0]
        for side, figures in zip(
            sides, (evaluator.before, evaluator.figures(None, added_mvar[None])), strict=True
        )
    }
    scored = {branch: k for k, branch in enumerate([None, *evaluator.cases.branches.tolist()])}
    heads = [{"branch": None}, *case_figures(grid, cases)]
    rows = []
    for k, (head, branch) in enumerate(zip(heads, [None, *cases.branches.tolist()], strict=True)):
        row = {"mode": mode.label, **head, "scored": branch in scored}
        for side, found in sides.items():
            margin = float(margins[side][scored[branch]]) if branch in scored else np.nan
            row[side] = outcome_figures(found[k]) | {"margin": margin}
        rows.append(row)
    result["outages"] += rows

    shown = {"status": "status", "margin": "margin", "loss_mw": "MW lost", "vm_min": "lowest pu"}
    columns = ["out", *(f"{name} {side}" for name in shown.values() for side in sides)]
    cells = [[r["branch"] or "none", *(r[side][k] for k in shown for side in sides)] for r in rows]
    result["tables"].append(diagnostics.table(f"Each outage{suffix}", columns, cells))
    by_outage = {side: values[1:] for side, values in margins.items()}
    result["charts"] += [
        betweenness_chart(grid, cases, suffix),
        outage_chart(f"Margin by outage{suffix}", "margin", grid, evaluator.cases, by_outage),
    ]
    result["notices"] += [f"{notice}{suffix}" for notice in _notices(mode, rows)]


def _notices(mode: ModeStudy, rows: list[dict[str, Any]]) -> list[str]:
    cases, scored, notices = mode.cases, len(mode.evaluator.cases.branches), []
    if left_out := cases.total - len(cases.branches):
        notices.append(f"{left_out} of {cases.total} outages have no chance or were never drawn")
    if scored < len(cases.branches):
        notices.append(
            f"the fitness counts {scored} of {len(cases.branches)} outages, the unsolved and those "
            "of most weight; `outages` in [method.elite-ga] sets how many"
        )
    if unsolved := [r["branch"] or "no outage" for r in rows if not r["after"]["converged"]]:
        notices.append(f"with this plan there is no solution for: {listed(unsolved, 8)}")
    before, after = (rows[0][side]["violations"] for side in ("before", "after"))
    if len(after) > len(before):
        notices.append(
            f"with every new bank on and no outage, {len(after)} limits are broken, and "
            f"{len(before)} before; the worst is {after[0]}"
        )
    return notices
