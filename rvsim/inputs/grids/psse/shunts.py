"""Convert the fixed and switched shunts of a RAW file."""

from itertools import takewhile

from rvsim.grid.devices import Bank, Steps
from rvsim.inputs.grids.parts import started
from rvsim.inputs.grids.psse.case import Case
from rvsim.inputs.grids.psse.records import Record

_LOCKED, _DISCRETE, _CONTINUOUS = 0, 1, 2  # values of MODSW


def add_fixed_shunt(case: Case, record: Record) -> None:
    if record["STAT"]:
        case.parts.buses[case.bus(record)].shunt_mva += complex(record["GL"], record["BL"])


def add_switched_shunt(case: Case, record: Record) -> None:
    if not record.get("STAT", 1) or case.isolated(record["I"]):
        return
    parts, place, mvar = case.parts, f"shunt {record['I']}", record["BINIT"]
    parts.buses[case.bus(record)].shunt_mva += 1j * mvar
    locked, blocks = record["MODSW"] == _LOCKED, _blocks(record)
    sizes_mvar = {abs(size) for _, size in blocks}
    if record["MODSW"] == _CONTINUOUS or len(sizes_mvar) != 1:
        if not locked:
            case.findings.notice(place, "it has no even steps, and is held at its BINIT")
        return
    first = -sum(count for count, size in blocks if size < 0)
    steps = Steps(first, sum(count for count, size in blocks if size > 0), 0, 0.0, sizes_mvar.pop())
    steps = started(steps, mvar / steps.step, place, None if locked else case.findings)
    regulator = None
    if record["MODSW"] == _DISCRETE:
        watched = record["SWREG"] or record["I"]
        regulator = case.regulator(watched, record["VSWLO"], record["VSWHI"], place)
    bank = Bank(f"shunt:{record['I']}", steps, case.bus(record), mvar, regulator=regulator)
    parts.add_bank(bank, locked)


def _blocks(record: Record) -> list[tuple[int, float]]:
    """The count and Mvar of the steps in each block that is on. An empty block ends the list."""
    given = takewhile(lambda k: record[f"N{k}"] > 0 and record[f"B{k}"], range(1, 9))
    return [(record[f"N{k}"], record[f"B{k}"]) for k in given if record.get(f"S{k}", 1)]
