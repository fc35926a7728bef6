"""Convert the fixed and switched shunts of a RAW file."""

from itertools import takewhile

from rvsim.grid.devices import Steps
from rvsim.inputs.grids.parts import nearest_position
from rvsim.inputs.grids.psse.case import Case
from rvsim.inputs.grids.psse.records import Record

_LOCKED, _CONTINUOUS = 0, 2


def add_fixed_shunt(case: Case, record: Record) -> None:
    if record["STAT"]:
        case.parts.buses[case.bus(record)].shunt_mva += complex(record["GL"], record["BL"])


def add_switched_shunt(case: Case, record: Record) -> None:
    if not record.get("STAT", 1) or case.isolated(record["I"]):
        return
    parts, place, mvar = case.parts, f"shunt {record['I']}", record["BINIT"]
    parts.buses[case.bus(record)].shunt_mva += 1j * mvar
    if record["MODSW"] == _LOCKED or record["I"] not in parts.index:
        return
    blocks = _blocks(record)
    sizes_mvar = {abs(size) for _, size in blocks}
    if record["MODSW"] == _CONTINUOUS or len(sizes_mvar) != 1:
        case.findings.notice(place, "it has no even steps, and is held at its BINIT")
        return
    step_mvar = sizes_mvar.pop()
    first = -sum(count for count, size in blocks if size < 0)
    last = sum(count for count, size in blocks if size > 0)
    start = nearest_position(mvar / step_mvar, first, last, place, case.findings)
    parts.add_bank("", record["I"], Steps(first, last, start, 0.0, step_mvar), mvar, 0.0)


def _blocks(record: Record) -> list[tuple[int, float]]:
    """The count and Mvar of the steps in each block that is on. An empty block ends the list."""
    given = takewhile(lambda k: record[f"N{k}"] > 0 and record[f"B{k}"], range(1, 9))
    return [(record[f"N{k}"], record[f"B{k}"]) for k in given if record.get(f"S{k}", 1)]
