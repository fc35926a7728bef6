"""A run's results under `[security]`: the rows of `security.csv`, and the totals."""

from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from typing import Any

from rvsim.loop.records import HourRecord
from rvsim.plant.security import UNSOLVED, Breach
from rvsim.scenario.security import Security
from rvsim.store.store import Store
from rvsim.text import listed

SECURITY_COLUMNS = ("step", "time", "outage", "kind", "where", "amount")
COUNT_COLUMNS = ("insecure_outages", "overloading_outages", "load_cutting_outages")  # of hours.csv


def hour_counts(hour: HourRecord) -> tuple[int | None, ...]:
    """Return an hour's `COUNT_COLUMNS`."""
    if (count := hour.security) is None:
        return (None,) * len(COUNT_COLUMNS)
    return count.insecure, count.overloading, count.load_cutting


def breach_time(hour: HourRecord, breach: Breach) -> str:
    if not breach.minute:
        return hour.time
    return (datetime.fromisoformat(hour.time) + timedelta(minutes=breach.minute)).isoformat()


def security_rows(store: Store, hours: Iterable[HourRecord] = ()) -> Iterator[tuple[Any, ...]]:
    """Yield each outage's worst breach in each of these hours, or else of all the store's."""
    labels = security.labels if (security := store.study.security) else ()
    for hour in hours or store.hours():
        for one in hour.security.worst_by_outage() if hour.security else ():
            amount = None if one.kind == UNSOLVED else one.amount
            yield hour.step, breach_time(hour, one), labels[one.outage], one.kind, one.where, amount


class SecurityTotals:
    """The summary's figures of `[security]`, added up hour by hour."""

    def __init__(self, security: Security) -> None:
        self._labels, self._lasting = security.labels, set[str]()
        self._counts, self._cut_off_mw = Counter[str](), 0.0

    def add(self, hour: HourRecord) -> None:
        self._lasting.update(hour.lasting_outages)
        if count := hour.security:
            insecure, overloading = count.insecure, count.overloading
            self._counts.update(hours=insecure > 0, outages=insecure, overloaded=overloading > 0)
            self._cut_off_mw = max(self._cut_off_mw, count.most_cut_off_mw)

    def figures(self) -> dict[str, Any]:
        return {
            "insecure_hours": int(self._counts["hours"]),
            "insecure_outage_hours": self._counts["outages"],
            "outage_overload_hours": int(self._counts["overloaded"]),
            "outage_cut_off_mw": self._cut_off_mw,
            "lasting_outages": [label for label in self._labels if label in self._lasting],
        }


def security_remarks(summary: dict[str, Any]) -> list[str]:
    """Return what a summary says of `[security]` beyond its insecure hours, in words."""
    remarks = []
    if lasting := summary.get("lasting_outages"):
        remarks.append(f"no setting secures {listed(lasting)}")
    if hours := summary.get("outage_overload_hours"):
        remarks.append(f"an outage would overload a branch in {hours:,} h")
    if cut_off_mw := summary.get("outage_cut_off_mw"):
        remarks.append(f"an outage would cut off up to {cut_off_mw:,.4g} MW of load")
    return remarks
