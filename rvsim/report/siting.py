"""A siting result's page."""

from typing import Any

from rvsim.report.charts import diagnostics
from rvsim.report.markup import bullets, counted, figure_text, note, section, table, tiles
from rvsim.report.page import Page

_NAMED_SITES = 4


def siting_page(result: dict[str, Any]) -> Page:
    sites, method = result["sites"], result.get("method", "the method")
    total_mvar = float(sum(abs(site["mvar"]) for site in sites))
    figures = {"Sites": len(sites), "Mvar": total_mvar, "Cost": result["cost"]}
    figures |= {"Investment allowed": result.get("investment"), "Fitness": result["fitness"]}
    figures["Fitness with nothing built"] = _before(result).get("fitness")
    columns = list(dict.fromkeys(key for site in sites for key in site))
    rows = [[site.get(column) for column in columns] for site in sites]
    titles = [column.replace("_", " ").replace("mvar", "Mvar") for column in columns]
    body = [
        tiles({name: figure_text(x) for name, x in figures.items() if x is not None}),
        note(f"The fitness is {result['fitness_means']}." if "fitness_means" in result else ""),
        section("What to build", table("", titles, rows, rest="siting.json")),
        section("Notes", bullets(result.get("notices", []))),
        section(f"How {method} chose", diagnostics(result, "siting.json")),
    ]
    facts = [f"{key} {result[key]}" for key in ("method", "variant", "seed") if key in result]
    title = f"Compensation for {result.get('scenario', 'the grid')}"
    return Page(title, facts, _answer(result, total_mvar) + _remaining_faults(result), body)


def _before(result: dict[str, Any]) -> dict[str, Any]:
    """Return the figures with nothing built, where the method gives them."""
    return dict(result.get("before") or {})


def _answer(result: dict[str, Any], total_mvar: float) -> str:
    sites = result["sites"]
    if not sites:
        return f"Build nothing: {result['reason']}." if result.get("reason") else "Build nothing."
    where = f"{total_mvar:,.5g} Mvar at {counted(len(sites), 'bus', 'buses')}"
    if len(sites) <= _NAMED_SITES:
        *others, last = (f"{site['mvar']:,.5g} Mvar at bus {site['bus']}" for site in sites)
        where = f"{', '.join(others)} and {last}" if others else last
    answer = f"Build {where}, at a cost of {figure_text(result['cost'])}."
    if (unsolved := _before(result).get("unsolved", 0)) > result.get("unsolved", unsolved):
        # The fitness would show little but their penalty.
        answer += f" With nothing built, {counted(unsolved, 'case')} had no solution."
    elif (before := _before(result).get("fitness")) is not None:
        answer += (
            f" The fitness goes from {figure_text(before)} to {figure_text(result['fitness'])}."
        )
    return answer


def _remaining_faults(result: dict[str, Any]) -> str:
    """Return a sentence on the faults that remain with the plan built."""
    if modes := result.get("unreachable"):
        return f" The limits are still broken in {counted(len(modes), 'operating mode')}."
    if cases := result.get("unsolved"):
        return f" The power flow still has no solution in {counted(cases, 'case')}."
    return ""
