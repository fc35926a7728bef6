from rvsim_services.cli import options
from rvsim_services.cli.calling import call_api
from rvsim_services.cli.summary import say_summary


def command(
    scenario: options.Scenario,
    method: options.Method = "three-stage",
    start: options.Start = None,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    variant: options.Variant = "refined",
    engine: options.Engine = "klu",
    solver: options.Solver = "auto",
    stability: options.Stability = False,
    seed: options.Seed = 0,
    runtime: options.Runtime = "ray",
    address: options.Address = None,
    workers: options.Workers = None,
) -> None:
    """Plan one day in open loop, with its load known and no voltage margin."""
    say_summary(call_api("plan", locals()))
