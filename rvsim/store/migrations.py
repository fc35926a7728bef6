"""Brings a store of an earlier format up to today's. No other code knows of earlier formats.

A migration works on the plain MessagePack of each record. It may drop a built-in method's memory,
which is a cache, but no hour, command or figure.
"""

import sqlite3
import zlib
from collections.abc import Callable
from typing import Any

import msgspec

from rvsim import codec
from rvsim.methods.registry import METHODS
from rvsim.plant.balanced import state_rates
from rvsim.plant.interface import Frame
from rvsim.scenario.study import Study

Record = dict[str, Any]


def migrate(connection: sqlite3.Connection, version: int) -> None:
    """Rewrite a store of format `version` in one transaction, so that a failure changes nothing."""
    with connection:
        connection.execute("BEGIN")
        for migration in _MIGRATIONS[version - 1 :]:
            migration(connection)
        connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


def _rewrite(
    connection: sqlite3.Connection, rows: str, change: Callable[[Record], None], *arguments: str
) -> None:
    """Change records in place. `rows` is a table, with any WHERE clause."""
    table = rows.split()[0]
    for (row,) in connection.execute(f"SELECT rowid FROM {rows}", arguments).fetchall():
        query = f"SELECT CAST(ifnull(body, '') AS BLOB) FROM {table} WHERE rowid = ?"
        (body,) = connection.execute(query, (row,)).fetchone()
        change(record := msgspec.msgpack.decode(zlib.decompress(body)))
        body = zlib.compress(msgspec.msgpack.encode(record), 1)
        connection.execute(f"UPDATE {table} SET body = ? WHERE rowid = ?", (body, row))


def _typed(record: Record, kind: type) -> Any:
    return codec.decode(msgspec.msgpack.encode(record), kind)


class _ToFormat2:
    """Format 1 held a moment and a setting as `conditions`, and the ledger's state as `book`.

    Its first writer scored an hour by the last state alone, and left out what a tally adds up.
    """

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._unweighted_steps, self._method = 0, ""
        latest = "latest WHERE name = ?"
        _rewrite(connection, latest, self._read_study, "study")
        _rewrite(connection, "hours", self._hour)
        _rewrite(connection, latest, self._state, "state")
        _rewrite(connection, latest, self._spec, "spec")
        _rewrite(connection, latest, self._planned, "planned")

    def _read_study(self, study: Record) -> None:
        self._study: Study = _typed(study, Study)

    def _hour(self, hour: Record) -> None:
        _split_conditions(hour)
        minutes = hour.pop("minutes_in_violation", None)
        hour["violation_minutes"] = 60.0 * (hour["status"] != "ok") if minutes is None else minutes
        if not hour.get("states"):
            hour["states"], self._unweighted_steps = (
                1,
                max(self._unweighted_steps, hour["step"] + 1),
            )

    def _state(self, state: Record) -> None:
        state["ledger"] = state.pop("book")
        if not state.get("tally"):
            state.pop("tally", None)
            self._unweighted_steps = (
                state["step"] + 1 if state["is_open"] else self._unweighted_steps
            )
        if state["frame"]:
            _split_conditions(state["frame"])
            frame: Frame = _typed(state["frame"], Frame)
            flow, moment = frame.reading.flow, frame.moment
            rates = state_rates(self._study.system, moment, frame.setting, flow.v_pu, flow.loss_mw)
            state["frame"]["reading"]["rates"] = rates

    def _spec(self, spec: Record) -> None:
        start, days = self._study.profile.span(spec["first_hour"], spec["steps"])
        spec.update(start=start, days=days, unweighted_steps=self._unweighted_steps)
        self._method = spec["method"]

    def _planned(self, planned: Record) -> None:
        if planned["plan"] and self._method in METHODS:  # a user's own memory may be no cache
            planned["plan"]["memory"] = b""


def _split_conditions(record: Record) -> None:
    conditions = record.pop("conditions")
    record["setting"] = conditions.pop("setting")
    record["moment"] = conditions | {"step": record["step"]}


_MIGRATIONS: tuple[Callable[[sqlite3.Connection], object], ...] = (_ToFormat2,)
FORMAT_VERSION = len(_MIGRATIONS) + 1
