from dataclasses import asdict

import typer

from rvsim_services.cli import options
from rvsim_services.cli.output import progress, say, say_json

_SHOWN = 20


def command(folder: options.RunFolder, json: options.Json = False) -> None:
    """Re-solve a run in pandapower, recount its moves and check its files. Exit 1 on a mismatch."""
    from rvsim.runs.verify import verify

    with progress("verify") as advance:
        result = verify(folder, advance)
    if json:
        say_json({"agrees": result.agrees, **asdict(result)})
    elif result.agrees:
        unfinished = "" if result.finished else " of this unfinished run"
        say(f"{folder}: all {result.steps} hours{unfinished} agree with {result.engine}")
        say(f"loss {result.loss_mwh:.6f} MWh, at most {result.loss_difference_mw:.1g} MW apart")
        say(f"voltages at most {result.vm_difference_pu:.1g} pu apart")
        say(f"{result.actions} actions, all within their budgets and intervals")
        say("the files say what the store says")
    else:
        for finding in result.findings[:_SHOWN]:
            say(str(finding))
        if len(result.findings) > _SHOWN:
            say(f"and {len(result.findings) - _SHOWN} more, which --json lists")
        steps = sorted({f.step for f in result.findings if f.step is not None})
        where = f" in steps {', '.join(map(str, steps))}" if steps else ""
        say(f"{folder}: the run does not verify{where}")
    if not result.agrees:
        raise typer.Exit(1)
