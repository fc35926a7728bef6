from rvsim_services.cli import options
from rvsim_services.cli.output import notify, say, say_json


def command(
    grid: options.GridSource,
    q_limits: options.QLimits = True,
    engine: options.Engine = "klu",
    json: options.Json = False,
) -> None:
    """Solve one power flow of a grid as its file gives it."""
    from rvsim.inputs.grids import read_grid
    from rvsim.studies.power_flow import flow_figures

    read = read_grid(grid)
    notify(read.notices)
    figures = flow_figures(read, q_limits, engine)
    if json:
        say_json(figures)
    elif not figures["converged"]:
        say(f"{read.name}: {figures['reason']}")
    else:
        say(f"{read.name}: {len(figures['vm'])} buses, loss {figures['loss_mw']:.6f} MW")
        say(f"voltage from {figures['vm_min']:.6f} to {figures['vm_max']:.6f} pu")
        if figures["unserved_mw"]:
            say(f"{figures['unserved_mw']:.3f} MW is cut off from every slack")
