"""Who ordered what in a run, from its journal: `commands.csv`, and the name that a run bears."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from rvsim.loop.player import first_setting
from rvsim.loop.records import Entry
from rvsim.methods.registry import NO_CONTROL, RELAYS
from rvsim.store.store import Store

COMMAND_COLUMNS = ("step", "minute", "time", "by", "control", "value", "accepted", "reason")
AGENT, REGISTERED = "agent", "registered"  # in a store: a Gymnasium agent's name; gRPC controllers'
_WITH_ITS_BATCH = "batch_refused"


def command_rows(store: Store) -> Iterator[tuple[Any, ...]]:
    """Yield a row for each order. A plan restates every control, so only its changes are orders."""
    study, spec, ids = store.study, store.spec, store.study.system.ids
    standing = first_setting(study, spec).copy()
    for entry in store.journal():
        orders: list[tuple[str, float | None, bool, str]] = []
        if (taken := entry.change.commands) is not None:
            controls, values = taken.controls, taken.values
            before, standing[controls] = standing[controls], values
            if entry.change.by == spec.method and not taken.whole:
                changed = (values != before) & ~(np.isnan(values) & np.isnan(before))
                controls, values = controls[changed], values[changed]
            pairs = zip(controls.tolist(), values.tolist(), strict=True)
            orders += [(ids[k], value, True, "") for k, value in pairs]
        if entry.refusals:
            orders += _refused(entry, ids)
        if orders:
            start = datetime.fromisoformat(study.profile.time(spec.first_hour + entry.step))
            time = (start + timedelta(minutes=entry.minute)).isoformat(timespec="seconds")
            head = (entry.step, float(entry.minute), time, entry.change.by)
            yield from (head + order for order in orders)


def journalled_orders(store: Store, steps: int) -> int:
    """Count the set point orders of a run's first hours, for records that do not hold them."""
    standing, count = first_setting(store.study, store.spec).copy(), 0
    for entry in store.journal():
        if entry.step < steps and (taken := entry.change.commands) is not None:
            before = standing.copy()
            standing[taken.controls] = taken.values
            count += int(store.study.system.orders(before, standing).sum())
    return count


def _refused(entry: Entry, ids: tuple[str, ...]) -> list[tuple[str, float | None, bool, str]]:
    reasons: dict[str, str] = {refusal.control: refusal.reason for refusal in entry.refusals}
    of_batch = reasons.pop("", _WITH_ITS_BATCH)
    values: dict[str, float | None] = dict.fromkeys(reasons)
    if (asked := entry.refused) is not None:
        values |= zip((ids[k] for k in asked.controls.tolist()), asked.values.tolist(), strict=True)
    return [(name, value, False, reasons.get(name, of_batch)) for name, value in values.items()]


def note_registered(store: Store, name: str) -> None:
    if name not in (names := store.get(REGISTERED, list[str]) or []):
        store.put(REGISTERED, [*names, name])


def controllers(store: Store) -> list[str]:
    """Return the outside controllers that gave orders, or if none did, those that took part."""
    if agent := store.get(AGENT, str):
        return [agent]
    registered = store.get(REGISTERED, list[str]) or []
    inside = {store.spec.method, RELAYS} - set(registered)
    ordering = (e.change.by for e in store.journal() if e.change.commands or e.refusals)
    return [name for name in dict.fromkeys(ordering) if name not in inside] or registered


def run_name(summary: dict[str, Any]) -> str:
    """Return what a run is called: its controllers, and its method if that moves anything."""
    names = summary.get("controllers", [])
    method = [] if names and summary["method"] == NO_CONTROL else [summary["method"]]
    return "+".join(dict.fromkeys([*names, *method]))


def changed_from_outside(store: Store) -> str:
    """Say who first changed the run's loads or faults, or nothing if nobody did."""
    for entry in store.journal() if store.spec.kind == "serve" else ():
        if (change := entry.change).overrides or change.events:
            what = "injected a fault" if change.events else "set its loads or generation"
            return f"{change.by} {what} in step {entry.step}"
    return ""
