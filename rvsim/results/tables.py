"""The files of a run's folder, written from its store."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from datetime import datetime, timedelta
from typing import Any

from rvsim.loop.records import HourRecord
from rvsim.results.commands import COMMAND_COLUMNS, command_rows
from rvsim.results.security import COUNT_COLUMNS, SECURITY_COLUMNS, hour_counts, security_rows
from rvsim.results.summary import hour_note, totals
from rvsim.results.unsaveable import examined, severity, stored_findings
from rvsim.store.store import Store
from rvsim.writing import write_csv, write_json, write_json_list, writing_csv

HOUR_COLUMNS = (
    *("step", "time", "load_factor", "loss_mw", "vm_min", "vm_max", "status"),
    *("unserved_mw", "actions", "load_margin", "reserve_mvar", "note"),
)
SCHEDULE_COLUMNS = ("step", "time", "device", "kind", "position", "value")
TICK_COLUMNS = ("step", "minute", "time", "load_factor", "loss_mw", "vm_min", "vm_max", "status")


Rows = Iterator[tuple[Any, ...]]


def hour_columns(store: Store) -> tuple[str, ...]:
    """Return the columns of a run's hours.csv: those of every run, then those of its kind."""
    return (*HOUR_COLUMNS, *_mean_columns(store), *(COUNT_COLUMNS if store.study.security else ()))


def _mean_columns(store: Store) -> tuple[str, ...]:
    return ("unbalance_percent",) if store.study.system.grid.feeder else ()


def hour_rows(store: Store, hours: Iterable[HourRecord] = ()) -> Rows:
    """Yield the rows of these `hours`, or else of all the store's. So do the next two.

    Only the whole table has the notes on hours that no setting saves.
    """
    notes = {} if hours else stored_findings(store).notes
    for hour in hours or store.hours():
        figures = (hour.load_factor, hour.loss_mw, hour.vm_min_pu, hour.vm_max_pu)
        more = (hour.unserved_mw, hour.actions, hour.load_margin, hour.reserve_mvar)
        means = (hour.means.get(name) for name in _mean_columns(store))
        counts = hour_counts(hour) if store.study.security else ()
        note = hour_note(hour) + notes.get(hour.step, "")
        yield (hour.step, hour.time, *figures, hour.status, *more, note, *means, *counts)


def tick_rows(store: Store, hours: Iterable[HourRecord] = ()) -> Rows:
    for hour in hours or store.hours():
        start = datetime.fromisoformat(hour.time)
        for tick in hour.ticks:
            time = (start + timedelta(minutes=tick.minute)).isoformat()
            figures = (tick.load_factor, tick.loss_mw, tick.vm_min_pu, tick.vm_max_pu)
            yield (hour.step, tick.minute, time, *figures, tick.status)


def schedule_rows(store: Store, hours: Iterable[HourRecord] = ()) -> Rows:
    system = store.study.system
    continuous = [None] * (len(system.ids) - len(system.devices))
    for hour in hours or store.hours():
        setting = hour.orders
        positions = system.positions(setting).tolist() + continuous
        for row in zip(system.ids, system.kinds, positions, setting.tolist(), strict=True):
            yield (hour.step, hour.time, *row)


def write_results(store: Store, hurried: bool = False) -> dict[str, Any]:
    """Write the run's CSV and JSON files in one pass over its hours, and return its summary.

    Unless it is `hurried`, it also finds out which hours no setting could have saved.
    """
    folder, told, severities = store.folder, list[int](), dict[int, float]()
    tables = {
        "hours": (hour_columns(store), hour_rows),
        "schedule": (SCHEDULE_COLUMNS, schedule_rows),
    }
    if store.study.tick_minutes < 60:
        tables["ticks"] = TICK_COLUMNS, tick_rows
    if store.study.security:
        tables["security"] = SECURITY_COLUMNS, security_rows

    def written_hours() -> Generator[HourRecord, None, None]:
        with ExitStack() as files:
            adders = {
                rows: files.enter_context(writing_csv(folder / f"{name}.csv", columns))
                for name, (columns, rows) in tables.items()
            }
            for hour in store.hours():
                for rows, add in adders.items():
                    add(rows(store, [hour]))
                if hour.story:
                    told.append(hour.step)
                if worst_pu := severity(hour):
                    severities[hour.step] = worst_pu
                yield hour

    with closing(written_hours()) as hours:
        summary = totals(store, hours)
    findings = stored_findings(store) if hurried else examined(store, summary["steps"], severities)
    summary = findings.added_to(summary)
    if findings.shortfalls:
        write_csv(folder / "hours.csv", hour_columns(store), hour_rows(store))
    write_csv(folder / "commands.csv", COMMAND_COLUMNS, command_rows(store))
    if told:
        stories = filter(None, map(store.hour, told))
        write_json_list(folder / "story.json", ({"step": h.step, **h.story} for h in stories))
    write_json(folder / "summary.json", summary)
    return summary
