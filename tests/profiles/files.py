"""Write small load files whose right reading is known by construction."""

import math
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from rvsim.errors import InputError
from rvsim.feedback import listening
from rvsim.inputs.profiles import LoadTable, describe
from rvsim_services.cli.output import Terminal

HOUR = timedelta(hours=1)


def load(k):
    """A day-like curve with no two hours alike, in quarters, so that every spelling is exact."""
    return round(4 * (1100 - 300 * math.cos(k * math.pi / 12) + 1.3 * k)) / 4


def loads(hours):
    return [load(k) for k in range(hours)]


def intervals(start="2024-03-13", hours=48, minutes=60, zone="UTC"):
    """(start, end, value) on the zone's clock. An hour's values differ; their mean is `load`."""
    first = datetime.fromisoformat(start).replace(tzinfo=ZoneInfo(zone)).astimezone(UTC)
    count, step = 60 // minutes, timedelta(minutes=minutes)
    for k in range(hours * count):
        a, b = ((first + n * step).astimezone(ZoneInfo(zone)) for n in (k, k + 1))
        yield a, b, load(k // count) + 2 * (k % count) - (count - 1)


def table(header, row, **when):
    return "\n".join([header, *(row(*interval) for interval in intervals(**when))]) + "\n"


def plain(hours=48, **when):
    return table("time,load", lambda a, b, v: f"{a:%Y-%m-%d %H:%M},{v}", hours=hours, **when)


def by_day(**when):
    days = {}
    for a, _, value in intervals(**when):
        days.setdefault(a.date(), []).append(value)
    return days


def read(folder, content, encoding_used="utf-8", **options):
    path = folder / "load.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding_used))
    with listening(Terminal()):  # so that the advice names the command's flags
        return describe(path, LoadTable(file=path.name, **options))


def refusal(folder, content, **options):
    with pytest.raises(InputError) as caught:
        read(folder, content, **options)
    assert all(fault.file.endswith("load.csv") for fault in caught.value.faults)
    return str(caught.value)


def assert_loads(reading, hours=48, start="2024-03-13T00:00", times=1):
    assert reading.actual.tolist() == pytest.approx([times * v for v in loads(hours)], rel=1e-12)
    assert reading.times[0].startswith(start)


def noted(reading, text):
    return any(text in notice for notice in reading.notices)
