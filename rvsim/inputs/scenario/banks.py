"""`[[shunts]]`: define new banks, or select among the grid file's."""

from collections.abc import Iterator, Sequence
from typing import Any

from rvsim.errors import nearest
from rvsim.grid.devices import Bank, Steps
from rvsim.grid.model import Grid, bus_numbers
from rvsim.inputs.scenario.devices import DeviceRules, is_first_use, steps_of
from rvsim.inputs.scenario.faults import Faults
from rvsim.inputs.scenario.lines import Key
from rvsim.inputs.scenario.tables import ShuntsTable


def banks(
    grid: Grid, tables: dict[Key, ShuntsTable] | None, rules: DeviceRules, faults: Faults
) -> tuple[Bank, ...]:
    if tables is None:
        return tuple(rules.apply(bank) for bank in grid.banks)
    chosen: list[Bank] = []
    used: dict[object, Key] = {}
    for key, table in tables.items():
        own = table.mvar is None and not faults.within(*key, "mvar")
        found = (_own_banks if own else _new_banks)(grid, table, (*key, "buses"), faults)
        chosen += [
            rules.apply(bank, table)
            for entry, bank in found
            if is_first_use(used, bank.id, bank.id, entry, faults)
        ]
    return tuple(chosen)


def _own_banks(
    grid: Grid, table: ShuntsTable, key: Key, faults: Faults
) -> Iterator[tuple[Key, Bank]]:
    if table.buses and not grid.banks:
        if faults.within(*key[:-1]):  # such as a misspelt `mvar`
            return
        cause = "the grid has no stepped shunts of its own; add mvar = { min, max, step, initial }"
        faults.add((*key[:-1], "mvar"), cause)
    elif table.buses == "all":
        yield from ((key, bank) for bank in grid.banks)
    elif grid.feeder:
        for k, name in enumerate(table.buses or ()):
            at, wanted = grid.buses_named(name), f"shunt:{name}".lower()
            if not (here := [bank for bank in grid.banks if bank.id == wanted or bank.bus in at]):
                hint = nearest(str(name), (bank.name for bank in grid.banks))
                faults.add((*key, k), f"the feeder has no capacitor at or named {name!r}; {hint}")
            yield from (((*key, k), bank) for bank in here)
    else:
        for entry, number, bus in listed_buses(grid, table.buses or [], key, faults):
            here = [bank for bank in grid.banks if bus_numbers(bank.id) == [number]]
            here = here or [bank for bank in grid.banks if bank.bus == bus]
            if not here:
                hint = nearest(f"shunt:{number}", (bank.id for bank in grid.banks))
                faults.add(entry, f"the grid has no stepped shunt at bus {number}; {hint}")
            yield from ((entry, bank) for bank in here)


def _new_banks(
    grid: Grid, table: ShuntsTable, key: Key, faults: Faults
) -> Iterator[tuple[Key, Bank]]:
    usable = table.mvar and not faults.within(*key[:-1], "mvar")
    steps = steps_of(table.mvar, 0.0) if table.mvar and usable else Steps(0, 0, 0, 0.0, 1.0)
    if table.buses == "all":
        faults.add(key, 'list the buses of new banks; "all" is for the grid\'s own, without mvar')
        return
    for entry, number, bus in listed_buses(grid, table.buses or [], key, faults):
        yield entry, Bank(f"shunt:{number}", steps, bus)


def listed_buses(
    grid: Grid, numbers: Sequence[Any], key: Key, faults: Faults
) -> Iterator[tuple[Key, int, int]]:
    for k, number in enumerate(numbers):
        if number not in grid.bus_index:
            faults.add((*key, k), grid.unknown_bus_message(number))
        elif not grid.buses.in_service[grid.bus_index[number]]:
            faults.add((*key, k), f"bus {number} is out of service; name one that is in service")
        else:
            yield (*key, k), number, grid.bus_index[number]
