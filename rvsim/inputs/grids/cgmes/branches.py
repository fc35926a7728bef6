"""Convert the lines and transformers of a CGMES model."""

from rvsim.grid.devices import Winding
from rvsim.inputs.grids.cgmes.limits import FLOW_LIMITS, is_permanent, limit_value, limits_on
from rvsim.inputs.grids.cgmes.objects import CimObject
from rvsim.inputs.grids.cgmes.taps import TAP_CHANGERS, Tap, read_tap
from rvsim.inputs.grids.cgmes.topology import BASE_MVA, Topology
from rvsim.inputs.grids.parts import Branch, started
from rvsim.inputs.grids.ratings import Limit, rate

LINES = ("ACLineSegment", "SeriesCompensator", "EquivalentBranch")


def add_line(topology: Topology, line: CimObject, terminals: list[CimObject]) -> None:
    if len(terminals) != 2:
        line.fault("it must have two terminals, each at a node")
        return
    near_kv, far_kv = map(topology.base_kv, terminals)
    if line.kind == "EquivalentBranch" and near_kv != far_kv:
        # It stands for transformers too: its ohms are at its own base voltage.
        base = line.link("BaseVoltage", needed=True)
        near_kv = far_kv = base.positive("nominalVoltage") if base else near_kv
    base_ohm = near_kv**2 / BASE_MVA
    z_ohm = complex(line.number("r"), line.number("x")) if line.kind in LINES else 0j
    back_ohm = complex(line.number("r21", z_ohm.real), line.number("x21", z_ohm.imag)) or z_ohm
    branch = _add_branch(topology, line, terminals, z_ohm / base_ohm)
    branch.z_back_pu, branch.ratio_to = back_ohm / base_ohm, near_kv / far_kv
    half_pu = complex(line.number("gch", 0), line.number("bch", 0)) * base_ohm / 2
    branch.y_from_pu = branch.y_to_pu = half_pu
    rate(branch, _limits(topology, line, terminals), topology.model.findings)


def add_transformer(topology: Topology, transformer: CimObject, terminals: list[CimObject]) -> None:
    """Each end has its impedance at its rated voltage, and its tap changers on its side."""
    parts, ends = topology.parts, transformer.referrers("PowerTransformer", "PowerTransformerEnd")
    ends.sort(key=lambda end: end.number("endNumber"))
    by_id = {terminal.id: terminal for terminal in terminals}
    for end in ends:
        end.link("Terminal", needed=True)
        if end.number("r", 0) or not any(other.text("x") for other in ends):
            end.number("x")
    terminals = [by_id[end.text("Terminal")] for end in ends if end.text("Terminal") in by_id]
    if len(ends) not in (2, 3) or len(terminals) != len(ends):
        transformer.fault("it must have two or three ends, each with a terminal at a node")
        return
    bases_ohm = [end.positive("ratedU") ** 2 / BASE_MVA for end in ends]
    z_pu = [
        complex(e.number("r", 0), e.number("x", 0)) / b
        for e, b in zip(ends, bases_ohm, strict=True)
    ]
    y_pu = [
        complex(e.number("g", 0), e.number("b", 0)) * b
        for e, b in zip(ends, bases_ohm, strict=True)
    ]
    limits = _limits(topology, transformer, terminals)
    if not any(limits):
        limits = [[Limit(end.bound("ratedS", 0), "MVA", 0)] for end in ends]
    if len(ends) == 2:
        # An admittance that one end gives for both stands in the middle of a T circuit.
        to_pi = 1 if all(y_pu) else 1 + sum(z_pu) * sum(y_pu) / 4
        branch = _add_branch(topology, transformer, terminals, sum(z_pu) * to_pi)
        branch.y_from_pu, branch.y_to_pu = y_pu if all(y_pu) else [sum(y_pu) / 2 / to_pi] * 2
        rate(branch, limits, parts.findings)
        _add_windings(topology, branch, ends, terminals)
        return
    star = parts.auxiliary_bus(topology.bus(terminals[0]))
    parts.buses[star].in_service = sum(map(topology.is_connected, terminals)) > 0
    for k, terminal in enumerate(terminals):
        branch = _add_branch(topology, transformer, [terminal], z_pu[k], star)
        branch.y_from_pu = y_pu[k]
        rate(branch, [limits[k]], parts.findings)
        _add_windings(topology, branch, ends[k : k + 1], [terminal])
    parts.name_windings([topology.number(terminal) for terminal in terminals])


def _add_branch(
    topology: Topology, equipment: CimObject, terminals: list[CimObject], z_pu: complex, *star: int
) -> Branch:
    """An end that is open gets a bus of its own, since no-load current still flows."""
    parts, closed = topology.parts, [topology.is_connected(terminal) for terminal in terminals]
    buses = [
        topology.bus(t) if is_closed or not any(closed) else parts.auxiliary_bus(topology.bus(t))
        for t, is_closed in zip(terminals, closed, strict=True)
    ]
    branch = Branch(equipment.name, buses[0], [*buses, *star][1], any(closed), z_pu, z_pu)
    branch.site = "-".join(str(topology.number(terminal)) for terminal in terminals)
    parts.branches.append(branch)
    return branch


def _limits(
    topology: Topology, equipment: CimObject, terminals: list[CimObject]
) -> list[list[Limit]]:
    """Return each terminal's permanent limits or, if the branch has none, its temporary ones."""
    shared, bases_kv = limits_on(equipment, *FLOW_LIMITS), [*map(topology.base_kv, terminals)]
    ends = []
    for terminal, kv in zip(terminals, bases_kv, strict=True):
        # A current that is given for a whole transformer is that of its high side.
        low_side = equipment.kind != "ACLineSegment" and kv < max(bases_kv)
        whole = [limit for limit in shared if not (low_side and limit.kind == "CurrentLimit")]
        ends.append(limits_on(terminal, *FLOW_LIMITS) + whole)
    if any(is_permanent(limit) for end in ends for limit in end):
        ends = [list(filter(is_permanent, end)) for end in ends]
    elif any(ends):
        equipment.notice("it has no permanent limit; its lowest temporary one is its rating")
    return [
        [Limit(limit_value(limit), FLOW_LIMITS[limit.kind], kv) for limit in end]
        for end, kv in zip(ends, bases_kv, strict=True)
    ]


def _add_windings(
    topology: Topology, branch: Branch, ends: list[CimObject], terminals: list[CimObject]
) -> None:
    """Give the last branch its ratios, and a device for its first ratio tap changer."""
    branch.transformer, ratios = True, [1.0, 1.0]
    x_pu = sum(end.number("x", 0) / end.positive("ratedU") ** 2 for end in ends)
    x_ohms = [
        x_pu * end.positive("ratedU") ** 2
        for end in sorted(ends, key=lambda e: not e.number("x", 0))
    ]
    movable: list[tuple[int, CimObject, Tap]] = []
    for side, (end, terminal) in enumerate(zip(ends, terminals, strict=True)):
        ratios[side] = end.positive("ratedU") / topology.base_kv(terminal)
        for changer in end.referrers("TransformerEnd", *TAP_CHANGERS):
            tap = read_tap(changer, x_ohms)
            ratios[side] *= tap.ratio
            branch.shift_deg += -tap.angle_deg if side else tap.angle_deg
            branch.z_pu = branch.z_back_pu = _scaled(branch.z_pu, tap.r, tap.x)
            branch.y_from_pu = _scaled(branch.y_from_pu, tap.g, tap.b)
            branch.y_to_pu = _scaled(branch.y_to_pu, tap.g, tap.b)
            movable += [(side, changer, tap)] if tap.steps else []
    branch.ratio, branch.ratio_to = ratios
    if not all(map(topology.is_connected, terminals)):
        return
    movable.sort(key=lambda entry: not entry[1].flag("ltcFlag", True))
    for _, changer, _ in movable[1:]:
        changer.notice("as its transformer's second tap changer, it is held where it stands")
    for side, changer, tap in movable[:1]:
        assert tap.steps is not None
        locked, parts = not changer.flag("ltcFlag", True), topology.parts
        steps = started(tap.steps, tap.position, str(changer), None if locked else parts.findings)
        winding = Winding(
            len(parts.branches) - 1, "to" if side else "from", ratios[side] / tap.ratio
        )
        parts.add_tap(steps, winding, topology.voltage_control(changer), locked)


def _scaled(value: complex, real: float, imaginary: float) -> complex:
    return complex(value.real * real, value.imag * imaginary)
