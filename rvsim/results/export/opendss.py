"""One hour of a feeder as a single OpenDSS script."""

from rvsim.flow.feeder.engine import FeederFlow
from rvsim.results.export.point import OperatingPoint


def as_dss(point: OperatingPoint) -> tuple[bytes, list[str]]:
    """Return the script, which ends in `solve`, and notes on what had to be changed."""
    network, flow = point.network, point.flow
    engine = FeederFlow(network)
    commands, dss = engine.commands, engine.circuit.dss
    lines = ["clear", "set defaultbasefrequency=60", commands.feeder.script, "solve"]
    lines += [
        "! The hour's state. The controls are off, so that it stays.",
        *commands.preparation(),
    ]
    setting = point.setting[: network.system.part["vm"].stop].tolist()
    lines += [commands.of_control(k, value) for k, value in enumerate(setting)]
    names = dss.Loads.AllNames()
    outputs = flow.gen_p_mw, flow.gen_q_mvar
    if not flow.converged:
        outputs = network.dispatch(point.injections, point.setting)
    own_kva = commands.load_kva(point.injections, len(names) - len(commands.stand_ins))
    for name, kva in zip(
        names, [*own_kva.tolist(), *commands.stand_in_kva(*outputs).tolist()], strict=True
    ):
        lines.append(f'edit "load.{name}" kw={kva.real!r} kvar={kva.imag!r}')
    notices = []
    if commands.stand_ins:
        notices.append("PV systems, generators and batteries are written as negative loads")
    return "\n".join([*lines, "solve\n"]).encode(), notices
