"""Convert the fixed shunts, switched shunts and STATCOMs of a RAW file."""

from itertools import accumulate, takewhile

from rvsim.grid.devices import Bank, Steps
from rvsim.inputs.grids.parts import MOST_POSITIONS, compensator, started
from rvsim.inputs.grids.psse.case import RawCase
from rvsim.inputs.grids.psse.records import Record

_LOCKED, _DISCRETE, _CONTINUOUS = 0, 1, 2  # values of MODSW
_MOST_COMBINATIONS = 1000


def add_fixed_shunt(case: RawCase, record: Record) -> None:
    if record["STAT"]:
        case.parts.buses[case.bus(record)].shunt_mva += complex(record["GL"], record["BL"])


def add_switched_shunt(case: RawCase, record: Record) -> None:
    if not record.get("STAT", 1) or case.isolated(record["I"]):
        return
    parts, place, mvar = case.parts, f"shunt {record['I']}", record["BINIT"]
    locked, blocks = record["MODSW"] == _LOCKED, _blocks(record)
    if record["MODSW"] == _CONTINUOUS and blocks:
        _add_continuous_shunt(case, record, blocks)
        return
    parts.buses[case.bus(record)].shunt_mva += 1j * mvar
    if not (steps := _steps(blocks, record.get("ADJM", 0))):
        if not locked:
            case.findings.notice(place, "it has no steps, and is held at its BINIT")
        return
    steps = started(steps, steps.position(mvar), place, None if locked else case.findings)
    regulator = None
    if record["MODSW"] == _DISCRETE:
        watched = record["SWREG"] or record["I"]
        regulator = case.regulator(watched, record["VSWLO"], record["VSWHI"], place)
    name = f"shunt:{case.file_number(record['I'])}"
    bank = Bank(name, steps, case.bus(record), mvar, regulator=regulator)
    parts.add_bank(bank, locked)


def _add_continuous_shunt(case: RawCase, record: Record, blocks: list[tuple[int, float]]) -> None:
    """Add it as an SVC. Its set point is the file's voltage, or the nearer end of its band."""
    low, high = (sum(n * b for n, b in blocks if sign * b > 0) for sign in (-1, 1))
    unit = compensator("svc", "", case.bus(record), float(low), float(high))
    case.regulate(unit, record, "SWREG")
    held = case.parts.buses[unit.bus if unit.regulated_bus is None else unit.regulated_bus]
    unit.vm_pu = sorted((record["VSWLO"], held.vm_start_pu, record["VSWHI"]))[1]
    case.parts.generators.append(unit)


def add_statcom(case: RawCase, record: Record) -> None:
    """Add a FACTS device that has only a shunt element."""
    if not record["MODE"] or case.isolated(record["I"]):
        return
    if record["J"]:
        cause = "a FACTS device with a series element cannot be modelled; set its MODE to 0"
        case.findings.fault(record.place, cause)
    unit = compensator("statcom", record["NAME"], case.bus(record), -record["SHMX"], record["SHMX"])
    unit.vm_pu = record["VSET"]
    case.regulate(unit, record, "REMOT")
    case.parts.generators.append(unit)


def _blocks(record: Record) -> list[tuple[int, float]]:
    """The count and Mvar of the steps in each block that is on. An empty block ends the list."""
    given = takewhile(lambda k: record[f"N{k}"] > 0 and record[f"B{k}"], range(1, 9))
    return [(record[f"N{k}"], record[f"B{k}"]) for k in given if record.get(f"S{k}", 1)]


def _steps(blocks: list[tuple[int, float]], any_order: int) -> Steps | None:
    """Position 0 is off. Reactors and capacitors switch in the order given, or with ADJM 1 in
    whichever combination gives the next value."""
    if sum(count for count, _ in blocks) >= MOST_POSITIONS:
        return None
    values = {0.0}
    for count, size in blocks if any_order else ():
        values = {round(value + k * size, 9) for value in values for k in range(count + 1)}
        if len(values) > _MOST_COMBINATIONS:
            return _steps(blocks, 0)
    for sign in (-1, 1):
        sizes = [size for count, size in blocks if sign * size > 0 for _ in range(count)]
        values |= {round(total, 9) for total in accumulate(sizes)}
    return Steps.of_values(-sum(value < 0 for value in values), sorted(values))
