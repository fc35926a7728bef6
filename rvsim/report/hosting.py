"""A hosting capacity study's page, and its table for the terminal."""

from typing import Any

from rvsim.report.charts import chart, series, side_by_side
from rvsim.report.markup import bullets, counted, section, table
from rvsim.report.page import Page

_COLUMNS = ("method", "scale", "MW", "curtailed MWh", "violation hours today", "just beyond it")
_CURVES = {
    "new_violation_hours": ("Violation hours that it does not have today", "hours"),
    "vm_max_pu": ("Highest voltage", "pu"),
    "loss_mwh": ("Loss", "MWh"),
}


def hosting_cells(result: dict[str, Any]) -> tuple[tuple[str, ...], list[list[str]]]:
    return _COLUMNS, [
        [
            row["method"],
            f"{row['scale']:.4g}",
            f"{row['mw']:,.4g}" if row["mw"] < 1e4 else f"{row['mw']:,.0f}",
            f"{row['curtailed_mwh']:.4g}",
            str(row["violation_hours_today"]),
            row["limit"] + (f", at {row['limit_time'][:16]}" if row["limit_time"] else ""),
        ]
        for row in result["methods"]
    ]


def hosting_answer(result: dict[str, Any]) -> str:
    hosted = ", ".join(f"{row['mw']:,.4g} MW under {row['method']}" for row in result["methods"])
    units = counted(len(result["generators"]), "generator")
    return f"Today: {result['today_mw']:,.4g} MW in {units}. The grid can host {hosted}."


def hosting_page(result: dict[str, Any]) -> Page:
    def curves(key: str) -> list[dict[str, Any]]:
        return [
            series(
                row["method"],
                [trial[key] for trial in row["curve"]],
                x=[trial["scale"] * result["today_mw"] for trial in row["curve"]],
            )
            for row in result["methods"]
        ]

    charts = [
        chart(title, unit, curves(key), "installed MW") for key, (title, unit) in _CURVES.items()
    ]
    body = [
        table("", *hosting_cells(result)),
        section("As the generation grows", side_by_side(*charts)),
        section("Notes", bullets(result["notices"])),
    ]
    facts = [f"{counted(result['steps'], 'hour')} from {result['start']}", f"seed {result['seed']}"]
    return Page(f"Hosting capacity of {result['scenario']}", facts, hosting_answer(result), body)
