from rvsim_services.cli import options


def command(
    scenario: options.Scenario,
    method: options.Method = "three-stage",
    start: options.Start = None,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    variant: options.Variant = "refined",
    engine: options.Engine = "klu",
    stability: options.Stability = False,
    seed: options.Seed = 0,
    runtime: options.Runtime = "ray",
    address: options.Address = None,
    workers: options.Workers = None,
) -> None:
    """Plan one day in open loop, with its load known and no voltage margin."""
    from rvsim.inputs.scenario import load_study
    from rvsim.runs.spec import make_spec
    from rvsim_services.cli import running

    study = load_study(scenario)
    spec = make_spec(
        study,
        "plan",
        method,
        start=start,
        variant=variant,
        seed=seed,
        engine=engine,
        stability=stability,
    )
    running.start(study, spec, out, overwrite, running.Where(runtime, address, workers))
