"""A run's closed hours and its journal, as the API gives them. Each call runs in the job thread."""

import math

import numpy as np

from rvsim.loop.records import Entry
from rvsim.loop.scoring import hour_cost
from rvsim_api.v1 import rvsim_pb2 as pb
from rvsim_services.server import messages
from rvsim_services.server.run import ServedRun

# Small answers, since the run waits while one is read.
_MOST_HOURS, _MOST_ENTRIES, _MOST_ITEMS = 24, 50, 20


def history(run: ServedRun, request: pb.GetHistoryRequest) -> pb.GetHistoryResponse:
    system, response = run.loop.study.system, pb.GetHistoryResponse()
    if request.first_step < run.loop.state.step:
        before = run.store.hour(request.first_step - 1)
        for step in range(request.first_step, run.loop.state.step)[:_MOST_HOURS]:
            if (hour := run.store.hour(step)) is None:
                break
            cost = sum(hour_cost(system, hour, before).values()) if system.objective else None
            response.hours.add(hour=messages.hour(hour), cost=cost)
            before = hour
    for number, entry in run.store.latest_entries(request.after_entry, _MOST_ENTRIES):
        response.entries.append(_entry(run, number, entry))
    return response


def _entry(run: ServedRun, number: int, entry: Entry) -> pb.JournalEntry:
    study, change = run.loop.study, entry.change
    made = pb.JournalEntry(
        number=number,
        step=entry.step,
        minute=entry.minute,
        time=study.profile.time(run.loop.spec.first_hour + entry.step),
        by=change.by,
        refusals=map(messages.refusal, entry.refusals[:_MOST_ITEMS]),
    )
    orders = _orders(run, entry)
    for control, value in orders[:_MOST_ITEMS]:
        action = {"follow_schedule": True} if math.isnan(value) else {"set_value": value}
        made.commands.add(control=study.system.ids[control], **action)
    for override in change.overrides[:_MOST_ITEMS]:
        grid = study.system.grid
        place = {"node" if grid.feeder else "bus": grid.buses.number[override.bus].item()}
        quantity = f"QUANTITY_{override.quantity.upper()}"
        made.injections.add(**place, quantity=quantity, value=override.value)
    for event in change.events:
        fields = ("target", "amount", "step", "hours", "minute", "minutes", "delay_seconds")
        stated = {name: getattr(event, name) for name in fields}
        made.faults.add(kind=f"FAULT_KIND_{event.kind.upper()}", **stated)
    listed = (orders, change.overrides, entry.refusals)
    made.left_out = sum(max(len(items) - _MOST_ITEMS, 0) for items in listed)
    return made


def _orders(run: ServedRun, entry: Entry) -> list[tuple[int, float]]:
    """Return an entry's controls and values. A plan names every control, so keep its changes."""
    if (commands := entry.change.commands) is None:
        return []
    controls, values = commands.controls, commands.values
    if not commands.whole:
        before = run.store.hour(entry.step - 1)
        setting = run.loop.study.system.initial if before is None else before.orders
        changed = ~np.isnan(values) & (values != setting[controls])
        controls, values = controls[changed], values[changed]
    return list(zip(controls.tolist(), values.tolist(), strict=True))
