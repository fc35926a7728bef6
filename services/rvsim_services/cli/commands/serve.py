from contextlib import ExitStack, nullcontext
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from rvsim_services.cli import options


def command(
    scenario: Annotated[
        str | None,
        Argument(help="A built-in scenario or a TOML file. Default: the run in --out, or ieee118."),
    ] = None,
    listen: Annotated[str, Option(help="HOST:PORT. Port 0 takes a free one.")] = "127.0.0.1:50051",
    days: options.Days = 1,
    start: options.Start = None,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    method: options.Method = "fixed",
    variant: options.Variant = "refined",
    speed: Annotated[
        float, Option(help="Simulated seconds for each real one. 0 is lock-step.")
    ] = 0,
    step_timeout: Annotated[
        float, Option(help="Seconds that a lock-step hour waits for a silent controller.")
    ] = 60,
    hour_timeout: Annotated[
        float,
        Option(
            help="Seconds after which a lock-step hour closes, however busy its controllers are. "
            "Default: ten step time-outs, and at least 600.",
            show_default=False,
        ),
    ] = 0,
    fallback: Annotated[
        Literal["method", "hold", "local"], Option(help="What takes over when a lease lapses.")
    ] = "method",
    engine: options.Engine = "klu",
    solver: options.Solver = "auto",
    stability: options.Stability = False,
    seed: options.Seed = 0,
    tls_cert: Annotated[Path | None, Option(help="The server's certificate chain, as PEM.")] = None,
    tls_key: Annotated[Path | None, Option(help="Its private key, as PEM.")] = None,
    tokens: Annotated[
        Path | None, Option(help="A file with lines `read TOKEN` and `operate TOKEN`.")
    ] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Listen beyond loopback even without TLS and tokens.")
    ] = False,
    web: Annotated[
        str | None, Option(help="Serve the control room's page on PORT (loopback) or HOST:PORT.")
    ] = None,
    host_name: Annotated[
        list[str] | None, Option(help="With --web: a further name under which the page answers.")
    ] = None,
    metrics: Annotated[
        str | None, Option(help="Serve Prometheus metrics on PORT (loopback) or HOST:PORT.")
    ] = None,
    max_runs: Annotated[int, Option(min=1, help="Runs going on at once.")] = 8,
    max_streams: Annotated[int, Option(min=1, max=10**6, help="Streams open at once.")] = 256,
    max_rate: Annotated[int, Option(min=1, help="Calls a second on one connection.")] = 2000,
    runtime: options.Runtime = "ray",
    address: options.Address = None,
    workers: options.Workers = None,
) -> None:
    """Serve a run over gRPC, for your own controller or a SCADA emulator, until stopped."""
    from rvsim.errors import refuse
    from rvsim.loop.runtime import LocalRuntime
    from rvsim.runs.own import NamedOptimiser
    from rvsim.runs.spec import make_spec
    from rvsim.scenario.options import RunOptions
    from rvsim_actors.runtime import RayRuntime, open_runtime
    from rvsim_services.cli import control_room
    from rvsim_services.cli.output import say
    from rvsim_services.server import clock, dispatch, main, monitoring, security, startup

    access = security.checked_access(listen, metrics, tls_cert, tls_key, tokens, insecure)
    page = None
    if web is not None:
        page = control_room.checked_page(
            "--web", web, host_name, tls_cert, tls_key, tokens, insecure
        )
    elif host_name:
        raise refuse("", "--host-name", "this is for the page of --web")
    for option, value, (low, high) in (
        ("--speed", speed or 1, clock.SPEEDS),
        ("--step-timeout", step_timeout, clock.TIMEOUTS_SECONDS),
        ("--hour-timeout", hour_timeout or 1, clock.HOUR_TIMEOUTS_SECONDS),
    ):
        if not low <= value <= high:
            raise refuse("", option, f"it is from {low:g} to {high:g}, not {value:g}")
    access.listen.check_free("--listen")
    if access.metrics:
        access.metrics.check_free("--metrics")
    pacing = clock.Pacing(speed, step_timeout, fallback, hour_timeout)
    own = NamedOptimiser(method) if ":" in method else None
    method = own.__name__ if own else method
    asked = RunOptions.among(locals())
    spec_for = partial(make_spec, kind="serve", options=asked, own_method=own is not None)
    limits = dispatch.Limits(max_runs, max_streams, max_rate)
    for_each_run = partial(RayRuntime, address, workers) if runtime == "ray" else LocalRuntime
    with (
        control_room.beside_server(page) if page else nullcontext() as open_page,
        startup.first_store(scenario, out, overwrite, spec_for, pacing) as store,
        ExitStack() as running,
    ):
        with monitoring.json_logs():  # Ray starts here, before gRPC does
            running.enter_context(open_runtime(runtime, address, workers))
        main.serve(store, pacing, for_each_run, access, limits, say, open_page, own)
