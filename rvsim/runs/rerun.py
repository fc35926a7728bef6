"""Playing a stored run again from its journal, with no optimiser and no controller."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from rvsim import codec
from rvsim.loop.records import Entry, HourRecord, Planned
from rvsim.loop.runtime import LocalRuntime, host_parts
from rvsim.loop.tick import Loop
from rvsim.runs.store import Store
from rvsim.scheduling.protocol import Plan


def rerun(source: Store, copy: Store) -> Iterator[tuple[HourRecord, HourRecord]]:
    """Yield each closed hour as stored and as played again into `copy`, a new store."""
    study, spec = source.study, source.spec
    loop = Loop(study, spec, host_parts(LocalRuntime(), study, replace(spec, method="fixed")), copy)
    by_step = groupby(source.journal(), lambda entry: entry.step)
    step, coming = next(by_step, (-1, iter(())))
    for hour in source.hours():
        entries: list[Entry] = []
        if step == hour.step:
            entries = list(coming)
            step, coming = next(by_step, (-1, iter(())))
        _play(loop, hour, entries)
        yield hour, loop.close()


def _play(loop: Loop, hour: HourRecord, entries: list[Entry]) -> None:
    setting, held = loop.state.book.setting.copy(), np.ones(len(loop.state.book.setting), bool)
    # Only a method's plan, applied as the hour opens, is taken in part.
    if entries and (planned := entries[0].change.commands) is not None and not planned.whole:
        setting[planned.controls], held[planned.controls] = planned.values, False
        entries[0] = replace(entries[0], change=replace(entries[0].change, commands=None))
        entries = entries[not entries[0].refusals :]
    plan = None if held.all() else Plan(setting[None])
    loop.open(Planned(hour.step, plan, hour.optimiser_failure), held)
    for entry in entries:
        if entry.refusals:
            loop.refuse(entry.change, entry.refusals, entry.minute)
        else:
            loop.hold(entry.change, entry.minute)


def same(stored: HourRecord, again: HourRecord) -> bool:
    """Return whether two hours have the same settings, moves and status, and voltages to 1e-8."""
    given = [codec.encode((h.conditions.setting, h.spent, h.status)) for h in (stored, again)]
    return given[0] == given[1] and np.allclose(stored.v_pu, again.v_pu, 0, 1e-8, equal_nan=True)


def differing_steps(source: Store, copy: Store) -> list[int]:
    """Play `source` again into `copy`, and return the steps that come out differently."""
    return [stored.step for stored, again in rerun(source, copy) if not same(stored, again)]
