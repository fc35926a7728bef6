import typer

from rvsim_services.cli import options
from rvsim_services.cli.calling import call_api
from rvsim_services.cli.output import say, say_json

_SHOWN = 20


def command(
    folder: options.RunFolder,
    json: options.Json = False,
    runtime: options.Runtime = "ray",
    address: options.Address = None,
    workers: options.Workers = None,
) -> None:
    """Re-solve a run in pandapower, recount its moves and check its files. Exit 1 on a mismatch."""
    result = call_api("verify", locals())
    findings = result["findings"]
    if json:
        say_json(result)
    elif result["agrees"]:
        unfinished = "" if result["finished"] else " of this unfinished run"
        say(f"{folder}: all {result['steps']} hours{unfinished} agree with {result['engine']}")
        if result["engine"] == "OpenDSS":
            say("that is the run's own solver in a fresh engine, so it checks the run, not OpenDSS")
        say("loss {loss_mwh:.6f} MWh, at most {loss_difference_mw:.1g} MW apart".format(**result))
        say("voltages at most {vm_difference_pu:.1g} pu apart".format(**result))
        say("{actions} actions, all within their budgets and intervals".format(**result))
        if solved := result["outages_solved"]:
            left = result["breaches_left"]
            which = f"all but {left} of the reported" if left else "the reported"
            say(f"{solved} outages agree: {which} breaches, and a sample of the others")
        say("the files agree with the store")
    else:
        from rvsim.results.verify import Finding

        for finding in findings[:_SHOWN]:
            say(str(Finding(**finding)))
        if len(findings) > _SHOWN:
            say(f"and {len(findings) - _SHOWN} more, which --json lists")
        steps = sorted({finding["step"] for finding in findings} - {None})
        where = f" in steps {', '.join(map(str, steps))}" if steps else ""
        say(f"{folder}: the run does not verify{where}")
    if findings:
        raise typer.Exit(1)
