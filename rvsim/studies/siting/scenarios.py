"""The scenario as TOML, with and without the new banks."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import tomli_w

from rvsim.grid.model import bus_numbers
from rvsim.grid.system import System
from rvsim.inputs.scenario.devices import MOST_STEPS
from rvsim.inputs.scenario.operation import DAY_CURVE

_STEPS = 5
Tables = dict[str, Any]


def scenario_texts(tables: Tables, system: System, sites: Mapping[int, float]) -> tuple[str, str]:
    """Return the scenario `tables` with and without `sites`, which are Mvar by bus number."""
    notes = []
    if len(factors := tables.get("load", {}).get("factors", ())) == 1:
        tables = tables | {"load": {"factors": [round(factors[0] * f, 9) for f in DAY_CURVE]}}
        notes.append("The study's one load level is here the peak of the built-in day curve.")
    built, bank_notes = _with_banks(tables, system, sites) if sites else (tables, [])
    return (
        _text(built, "The scenario with the compensation of siting.json.", *notes, *bank_notes),
        _text(tables, "The scenario with nothing built, to compare with.", *notes),
    )


def _text(tables: Tables, *comments: str) -> str:
    return "".join(f"# {line}\n" for line in comments) + "\n" + tomli_w.dumps(tables, indent=2)


def _with_banks(
    tables: Tables, system: System, sites: Mapping[int, float]
) -> tuple[Tables, list[str]]:
    grid, kept, new, notes = system.grid, [], [], []
    sized = {grid.bus_index[number]: mvar for number, mvar in sites.items()}
    own = list(dict.fromkeys(bus_numbers(bank.id)[0] for bank in grid.banks))
    # With no [[shunts]] the grid's own banks are controls, and they must stay so.
    shunts = tables.get("shunts", [{"buses": "all"}])
    limits: dict[int, Tables] = {}
    for table in shunts:
        listed = own if table["buses"] == "all" else table["buses"]
        rules = {key: value for key, value in table.items() if key not in ("buses", "mvar")}
        limits |= {grid.bus_index[number]: rules for number in listed}
        if others := [number for number in listed if grid.bus_index[number] not in sized]:
            kept.append(table if others == listed else table | {"buses": others})
    for site, mvar in sites.items():
        bus = grid.bus_index[site]
        # A bank that is there keeps its id, which events may name.
        number = next((bus_numbers(bank.id)[0] for bank in system.banks if bank.bus == bus), site)
        new.append({"buses": [number], **limits.get(bus, {}), "mvar": _range(system, bus, mvar)})
        note = f"Bus {number}: {mvar:g} Mvar"
        note += ", joined with the banks that were there" * (bus in limits)
        notes.append(note + (", off at first." if bus in system.vm_buses else ", on at first."))
    return tables | {"shunts": kept + new}, notes


def _range(system: System, bus: int, mvar: float) -> dict[str, float]:
    """Return the `mvar` table of a new bank, joined with any bank that its bus has already.

    At a generator's bus the bank starts off, since the study only widened that unit's range.
    """
    low, high, step_mvar = min(mvar, 0.0), max(mvar, 0.0), abs(mvar) / _STEPS
    initial = 0.0 if bus in system.vm_buses else mvar
    for k, bank in enumerate(system.banks, system.part["shunt"].start):
        if bank.bus == bus:
            low, high, initial = (
                float(ours + theirs[k] - bank.included_mvar)
                for ours, theirs in (
                    (low, system.low),
                    (high, system.high),
                    (initial, system.initial),
                )
            )
            step_mvar = min(abs(bank.steps.step) or np.inf, abs(mvar))
    steps = min(math.ceil((high - low) / step_mvar - 1e-9), MOST_STEPS)
    step_mvar = (high - low) / steps
    initial = low + round((initial - low) / step_mvar) * step_mvar
    span = {"min": low, "max": high, "step": step_mvar, "initial": min(initial, high)}
    return {key: float(f"{value:.12g}") for key, value in span.items()}
