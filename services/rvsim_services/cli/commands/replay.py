from rvsim_services.cli import options
from rvsim_services.cli.calling import call_api
from rvsim_services.cli.summary import say_summary


def command(
    scenario: options.Scenario = "ieee118",
    method: options.Method = "three-stage",
    days: options.Days = 1,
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
    """Play days in closed loop: each hour is planned on a forecast."""
    say_summary(call_api("replay", locals()))
