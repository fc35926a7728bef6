from typing import Annotated, Any, Literal

from typer import Argument, Option

from rvsim_services.cli import options
from rvsim_services.cli.calling import call_api
from rvsim_services.cli.output import figures_of, say, say_json, say_table

_HEADER = ("outage", "betweenness", "chance", "loss MW", "low pu", "high pu", "loading %")


def command(
    grid: Annotated[str, Argument(help="A grid source, a scenario, or a run's folder.")],
    step: Annotated[
        int | None, Option(min=0, help="The hour, from 0. Default for a scenario: its peak.")
    ] = None,
    minute: Annotated[
        float | None, Option(help="Within that hour. Default for a run: its last state.")
    ] = None,
    outages: Annotated[
        str | None,
        Option(
            help="all, branches, generators, a list as branch:6-9,generator:2, or a .con file. "
            "Default: a grid's branches; else those of the scenario's security table, or all."
        ),
    ] = None,
    by: Annotated[
        Literal["betweenness", "severity"] | None,
        Option(help="The ranking. Default: a grid's by betweenness, any other by severity."),
    ] = None,
    samples: Annotated[
        int | None, Option(min=1, max=10**9, help="Draw this many outages. Default: take each.")
    ] = None,
    probabilities: Annotated[
        str, Option(help="Of being the one out, as 1-2=0.3,2-3=0.1. The others share the rest.")
    ] = "",
    q_limits: options.QLimits = True,
    json: options.Json = False,
    seed: options.Seed = 0,
    runtime: Annotated[
        Literal["ray", "local"] | None, Option(help="Default: Ray for a large grid only.")
    ] = None,
    address: options.Address = None,
    workers: options.Workers = None,
) -> None:
    """Try outages in turn (N-1), and rank them."""
    figures = figures_of(call_api("contingencies", locals(), voltages=json), "outages")
    if json:
        say_json(figures)
    else:
        _say_result(figures)


def _say_result(figures: dict[str, Any]) -> None:
    outages, intact = figures["outages"], figures["intact"]
    rows = [["none", "", "", *_cells(intact)]]
    for row in outages:
        head = [row["outage"], "", ""]
        if row["branch"]:
            head = [row["branch"], f"{row['betweenness_mw']:.6g}", f"{row['probability']:.4f}"]
        rows.append([*head, *_cells(row)])
    width = max(len(row[-1]) for row in rows)
    say_table([*_HEADER, "result".ljust(width)], ([*r[:-1], r[-1].ljust(width)] for r in rows))
    counts = ", ".join(f"{count} {status}" for status, count in figures["counts"].items())
    singles, name = sum(bool(row["branch"]) for row in outages), figures["grid"]
    tried = f"{singles} of {figures['branches_in_service']}"
    if singles < len(outages):
        tried += f" branch outages and {len(outages) - singles} other"
    if "step" in figures:
        name = f"{figures['scenario']}, step {figures['step']} ({figures['time'][:16]})"
    if left_out := figures["left_out"]:
        say(f"{len(left_out)} branches are out of service, or were not listed or drawn")
    insecure = f"{figures['insecure_outages']} have no solution or break a voltage limit"
    say(f"{name}: {tried} outages: {counts}; {insecure}")


def _cells(row: dict[str, Any]) -> list[str]:
    notes = [row["status"]]
    if cut_off := row["cut_off"]:
        notes.append(f"bus {cut_off[0]}" if len(cut_off) == 1 else f"{len(cut_off)} buses")
        notes[-1] += " cut off"
    if not row["converged"]:
        return ["-", "-", "-", "-", ", ".join([*notes, row["reason"]])]
    if broken := row["violations"]:
        notes.append(broken[0] + (f" and {len(broken) - 1} more" if len(broken) > 1 else ""))
    figures = [f"{row[key]:.4f}" for key in ("loss_mw", "vm_min", "vm_max")]
    return [*figures, f"{100 * row['loading']:.1f}" if row["loading"] else "-", ", ".join(notes)]
