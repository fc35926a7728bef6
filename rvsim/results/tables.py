"""The files of a run's folder, written from its store."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import chain
from typing import Any

from rvsim.results.summary import hour_note, summarise
from rvsim.store.store import Store
from rvsim.writing import write_csv, write_json, write_json_list

HOUR_COLUMNS = (
    *("step", "time", "load_factor", "loss_mw", "vm_min", "vm_max", "status"),
    *("unserved_mw", "actions", "load_margin", "reserve_mvar", "note"),
)
SCHEDULE_COLUMNS = ("step", "time", "device", "kind", "position", "value")
TICK_COLUMNS = ("step", "minute", "time", "load_factor", "loss_mw", "vm_min", "vm_max", "status")


def hour_rows(store: Store) -> Iterator[tuple[Any, ...]]:
    for hour in store.hours():
        figures = (hour.load_factor, hour.loss_mw, hour.vm_min_pu, hour.vm_max_pu)
        more = (hour.unserved_mw, hour.actions, hour.load_margin, hour.reserve_mvar)
        yield (hour.step, hour.time, *figures, hour.status, *more, hour_note(hour))


def tick_rows(store: Store) -> Iterator[tuple[Any, ...]]:
    for hour in store.hours():
        start = datetime.fromisoformat(hour.time)
        for tick in hour.ticks:
            time = (start + timedelta(minutes=tick.minute)).isoformat()
            figures = (tick.load_factor, tick.loss_mw, tick.vm_min_pu, tick.vm_max_pu)
            yield (hour.step, tick.minute, time, *figures, tick.status)


def schedule_rows(store: Store) -> Iterator[tuple[Any, ...]]:
    system = store.study.system
    continuous = [None] * (len(system.ids) - len(system.devices))
    for hour in store.hours():
        setting = hour.setting
        positions = system.positions(setting).tolist() + continuous
        for row in zip(system.ids, system.kinds, positions, setting.tolist(), strict=True):
            yield (hour.step, hour.time, *row)


def write_results(store: Store) -> dict[str, Any]:
    """Write the run's CSV and JSON files, and return its summary."""
    folder, summary = store.folder, summarise(store)
    write_csv(folder / "hours.csv", HOUR_COLUMNS, hour_rows(store))
    write_csv(folder / "schedule.csv", SCHEDULE_COLUMNS, schedule_rows(store))
    if store.study.tick_minutes < 60:
        write_csv(folder / "ticks.csv", TICK_COLUMNS, tick_rows(store))
    stories = ({"step": hour.step, **hour.story} for hour in store.hours() if hour.story)
    if first := next(stories, None):
        write_json_list(folder / "story.json", chain([first], stories))
    write_json(folder / "summary.json", summary)
    return summary
