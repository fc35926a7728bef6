"""What happened to the grid, who acted on it, and what was refused."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

from rvsim.loop.records import Entry
from rvsim.report.markup import MOST_ROWS, Html, joined, note, table
from rvsim.scenario.events import Event
from rvsim.store.store import Store

_AMOUNTS = {
    "load_step": "load × {:g}",
    "sensor_noise": "deviation {:g}",
    "sensor_bias": "offset {:g}",
    "telemetry_loss": "chance {:g}",
    "telemetry_delay": "{:g} h late",
}


def clock(time: str, minute: float = 0.0) -> str:
    """Format a minute of an hour. The UTC offset tells apart the hour that a clock repeats."""
    minutes = min(int(time[14:16]) + int(minute), 59)
    return f"{time[:10]} {time[11:13]}:{minutes:02} {time[19:]}".rstrip()


class Journal:
    """The report's lists of events, commands and refusals, gathered hour by hour."""

    def __init__(self, store: Store) -> None:
        self._study, self._spec = store.study, store.spec
        self._events, self._refusals = list[list[Any]](), list[list[Any]]()
        self._event_count, self._reasons = 0, Counter[str]()
        self._actors = defaultdict[str, Counter[str]](Counter)
        self._add_events(store.study.events, "the scenario")
        for entry in store.journal():
            self._add(entry)

    def _when(self, step: int, minute: float = 0.0) -> str:
        if step >= self._spec.steps:
            return "after the run"
        return clock(self._study.profile.time(self._spec.first_hour + step), minute)

    def _add_events(self, events: Iterable[Event], by: str) -> None:
        for event in events:
            self._event_count += 1
            if len(self._events) < MOST_ROWS:
                lasts = "to the end" if event.hours is None else f"{event.hours} h"
                amount = _AMOUNTS.get(event.kind, "").format(event.amount)
                self._events.append([event.step, self._when(event.step), event, amount, lasts, by])

    def _add(self, entry: Entry) -> None:
        change = entry.change
        self._add_events(change.events, change.by)
        self._actors[change.by].update(
            requests=1,
            moves=entry.charged,
            refused=len(entry.refusals),
            events=len(change.events),
            overrides=len(change.overrides),
        )
        self._reasons.update(refusal.reason.replace("_", " ") for refusal in entry.refusals)
        for refusal in entry.refusals[: MOST_ROWS - len(self._refusals)]:
            what = [
                refusal.control or "the batch",
                refusal.reason.replace("_", " "),
                refusal.detail,
            ]
            self._refusals.append(
                [entry.step, self._when(entry.step, entry.minute), change.by, *what]
            )

    def render(self) -> Html:
        events = sorted(self._events, key=lambda row: row[0])
        columns = ("step", "from", "event", "size", "lasts", "called for by")
        parts = [table("Events", columns, events, self._event_count)]
        if set(self._actors) - {self._spec.method}:
            counts = ("requests", "moves", "refused", "events", "overrides")
            rows = [[by, *(done[k] for k in counts)] for by, done in self._actors.items()]
            parts.append(table("Who acted", ("who", *counts), rows))
        columns = ("step", "time", "who", "control", "reason", "detail")
        parts.append(table("Refusals", columns, self._refusals, self._reasons.total()))
        reasons = ", ".join(f"{count:,} {why}" for why, count in self._reasons.most_common())
        quiet = [] if events else ["There were no events."]
        quiet.append(f"Refused in all: {reasons}." if reasons else "No command was refused.")
        return joined(*parts, note(" ".join(quiet)))
