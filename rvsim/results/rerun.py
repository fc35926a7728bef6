"""Playing a stored run again from its journal, with no optimiser and no controller."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from rvsim import codec
from rvsim.loop.loop import Loop
from rvsim.loop.records import Entry, HourRecord, Planned
from rvsim.loop.runtime import LocalRuntime, host_components
from rvsim.plant.interface import Frame
from rvsim.results.security import hour_counts
from rvsim.scheduling.protocol import Plan
from rvsim.store.store import Store


def rerun(
    source: Store, copy: Store | None
) -> Iterator[tuple[HourRecord, HourRecord, list[Frame]]]:
    """Yield each closed hour as stored, as played again into the new `copy`, and its frames."""
    study, spec, frames = source.study, source.spec, list[Frame]()
    plain = replace(spec, stability=spec.stability and copy is not None)
    parts = host_components(LocalRuntime(), study, plain, planning=False, counting=copy is not None)
    loop = Loop(study, spec, parts, copy)
    loop.relayed, loop.publish = None, frames.append  # the relays' moves are in the journal
    by_step = groupby(source.journal(), lambda entry: entry.step)
    step, coming = next(by_step, (-1, iter(())))
    for hour in source.hours():
        entries: list[Entry] = []
        if step == hour.step:
            entries = list(coming)
            step, coming = next(by_step, (-1, iter(())))
        _play(loop, hour, entries)
        yield hour, loop.close_hour(), frames.copy()
        frames.clear()


def _play(loop: Loop, hour: HourRecord, entries: list[Entry]) -> None:
    setting, held = loop.state.ledger.setting.copy(), np.ones(len(loop.state.ledger.setting), bool)
    first = entries[0].change if entries else None
    # A method's plan is applied as the hour opens, and may be accepted in part.
    if first and first.by == loop.spec.method and (planned := first.commands) and not planned.whole:
        setting[planned.controls], held[planned.controls] = planned.values, False
        entries[0] = replace(entries[0], change=replace(first, commands=None))
        entries = entries[not entries[0].refusals :]
    plan = None if held.all() else Plan(setting[None], solves=hour.solves)
    loop.open_hour(Planned(hour.step, plan, hour.optimiser_failure), held)
    for entry in entries:
        if entry.changes_the_grid:
            loop.apply(entry.change, entry.minute)
        if entry.refusals:
            loop.refuse(replace(entry.change, commands=entry.refused), entry.refusals, entry.minute)


def same(stored: HourRecord, again: HourRecord) -> bool:
    """Return whether two hours have the same settings, moves and status, voltages and losses."""
    given = [codec.encode((h.setting, h.spent, h.status)) for h in (stored, again)]
    losses_mw = [[h.loss_mw, *(tick.loss_mw for tick in h.ticks)] for h in (stored, again)]
    return (
        given[0] == given[1]
        and hour_counts(stored) == hour_counts(again)
        and np.allclose(stored.v_pu, again.v_pu, 0, 1e-8, equal_nan=True)
        and len(stored.ticks) == len(again.ticks)
        and np.allclose(losses_mw[0], losses_mw[1], 1e-6, 1e-6, equal_nan=True)
    )


def differing_steps(source: Store, copy: Store) -> list[int]:
    """Play `source` again into `copy`, and return the steps that come out differently."""
    return [stored.step for stored, again, _ in rerun(source, copy) if not same(stored, again)]
