"""Printing a run's summary."""

from typing import TYPE_CHECKING

from rvsim import feedback
from rvsim_services.cli.output import say

if TYPE_CHECKING:
    from rvsim.api import Run

_SHOWN_TROUBLES = 5


def say_summary(run: "Run") -> None:
    from rvsim.flow.limits import LIMITS
    from rvsim.results.commands import run_name
    from rvsim.results.money import assumed_sentence, unit, yearly_words
    from rvsim.results.overloads import overload_note
    from rvsim.results.security import security_remarks
    from rvsim.results.unsaveable import bad_hours_sentence

    summary = run.summary
    feedback.notice(*summary["method_notes"][:_SHOWN_TROUBLES])
    say(
        "{scenario}: {steps} h under {name}, in {seconds:.1f} s".format(
            **summary, name=run_name(summary)
        )
    )
    loss = f"{summary['loss_mwh']:,.3f} MWh"
    if failed := summary["failed_hours"]:
        loss += f", without {failed} h that had no solution"
    elif relaxed_mwh := summary.get("relaxed_mwh"):
        gap = summary["loss_mwh"] / relaxed_mwh - 1
        loss += f", {100 * gap:+.3f} % on the relaxed {relaxed_mwh:,.3f}"
    say(f"  loss             {loss}")
    if "cost" in summary:
        kinds = [f"{kind} {money:,.2f}" for kind, money in summary["cost_by_kind"].items() if money]
        cost = f"{summary['cost']:,.2f}{unit(summary)}" + f" ({', '.join(kinds)})" * bool(kinds)
        say(f"  cost             {cost}")
        yearly = yearly_words(summary["cost"], summary["steps"], summary)
        for line in filter(None, [yearly, assumed_sentence(summary)]):
            say(f"                   {line}")
    if summary["curtailed_mwh"]:
        say(f"  curtailed        {summary['curtailed_mwh']:,.3f} MWh")
    broken = [limit for limit in LIMITS if summary.get(limit.hours_key)]
    kinds = [f"{summary[one.hours_key]} {one.hours_key.split('_')[0]}" for one in broken]
    if summary["violation_minutes"] < 60 * summary["violation_hours"]:
        kinds.append(f"{summary['violation_minutes']:,.4g} minutes in all")
    detail = f" ({', '.join(kinds)})" * bool(kinds)
    say(f"  violation hours  {summary['violation_hours']}{detail}")
    if "insecure_hours" in summary:
        say(f"  insecure hours   {summary['insecure_hours']}")
        for remark in security_remarks(summary):
            say(f"                   {remark}")
    say(f"  device moves     {summary['actions']}")
    say(f"  set point orders {summary['set_point_orders']}")
    if summary["unserved_mwh"]:
        say(f"  unserved         {summary['unserved_mwh']:,.3f} MWh")
    if summary["refusals"]:
        say(f"  refused          {summary['refusals']} commands")
    if summary["optimiser_failures"]:
        say(f"  failed plans     {summary['optimiser_failures']}")
    if "least_load_margin" in summary:
        say(f"  least margin     {summary['least_load_margin']:.4f}")
    if run._split:
        say(f"  {run._split}")
    if unsaveable := bad_hours_sentence(summary):
        say(f"  {unsaveable}")
    for overload in summary["lasting_overloads"][:_SHOWN_TROUBLES]:
        say(f"  {overload_note(overload)}")
    for trouble in summary["troubles"][:_SHOWN_TROUBLES]:
        say(f"  step {trouble['step']}, {trouble['time'][:16]}: {trouble['note']}")
    if len(summary["troubles"]) > _SHOWN_TROUBLES:
        say("  the other hours are in hours.csv")
    say(f"  results          {run.folder}")
