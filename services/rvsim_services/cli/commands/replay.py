from rvsim_services.cli import options


def command(
    scenario: options.Scenario = "ieee118",
    method: options.Method = "three-stage",
    days: options.Days = 1,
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
    """Play days in closed loop: each hour is planned on a forecast."""
    from rvsim.inputs.scenario import load_study
    from rvsim.runs.spec import make_spec
    from rvsim_services.cli import running

    study = load_study(scenario)
    spec = make_spec(
        study,
        "replay",
        method,
        days=days,
        start=start,
        variant=variant,
        seed=seed,
        engine=engine,
        stability=stability,
    )
    running.start(study, spec, out, overwrite, running.Where(runtime, address, workers))
