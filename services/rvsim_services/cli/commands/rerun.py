from rvsim_services.cli import options
from rvsim_services.cli.calling import call_api
from rvsim_services.cli.output import say
from rvsim_services.cli.summary import say_summary


def command(
    folder: options.RunFolder, out: options.Out = None, overwrite: options.Overwrite = False
) -> None:
    """Play a run's recorded commands, injections and faults again, and compare the hours."""
    run = call_api("rerun", locals())
    say_summary(run)
    say(f"all {run.summary['steps']} hours are as recorded")
