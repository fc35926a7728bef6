"""The run store: one SQLite file, one writer, one transaction a change."""

import sqlite3
import time
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import IO, Any, Self, TypeVar

import msgspec

from rvsim import codec
from rvsim.errors import RvsimError, call, refuse
from rvsim.loop.records import Entry, HourRecord, Planned, State
from rvsim.scenario.options import RunSpec
from rvsim.scenario.study import Study
from rvsim.store.folder import STORE, check_free, has_writer, locked, remove_results
from rvsim.store.migrations import FORMAT_VERSION, migrate
from rvsim.version import VERSION
from rvsim.writing import drafting, sync

T = TypeVar("T")
_APPLICATION_ID = int.from_bytes(b"rvsm")
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE latest (name TEXT PRIMARY KEY, body BLOB NOT NULL);
CREATE TABLE hours (step INTEGER PRIMARY KEY, time TEXT NOT NULL, minutes REAL NOT NULL,
                    body BLOB NOT NULL);
CREATE TABLE journal (number INTEGER PRIMARY KEY, id TEXT NOT NULL, body BLOB NOT NULL);
CREATE INDEX journal_by_id ON journal (id) WHERE id != '';
"""
_PUT = "INSERT OR REPLACE INTO latest VALUES (?, ?)"


def _packed(value: Any, level: int = 1) -> bytes:
    """Encode a value. zlib's checksum finds damage that SQLite misses, also at level 0."""
    return zlib.compress(codec.encode(value), level)


def unpacked(body: bytes, kind: type[T]) -> T:
    return codec.decode(zlib.decompress(body), kind)


@dataclass(frozen=True)
class Changes:
    """The packed rows of one transaction."""

    latest: dict[str, bytes]
    journal: list[tuple[str, bytes]]
    hours: list[tuple[int, str, float, bytes]]
    seconds: float | None = None  # spent on playing them; None: the time since the last hour

    @classmethod
    def of(
        cls,
        state: State,
        planned: Planned | None,
        entries: Sequence[Entry],
        hours: Sequence[HourRecord],
        seconds: float | None = None,
    ) -> Self:
        return cls(
            {"state": _packed(state, 0)} | ({"planned": _packed(planned, 0)} if planned else {}),
            [(entry.change.id, _packed(entry)) for entry in entries],
            [(hour.step, hour.time, hour.minutes, _packed(hour)) for hour in hours],
            seconds,
        )


class IncompleteStoreWarning(UserWarning):
    """The store was separated from its write-ahead log, which held its latest hours."""


class Store:
    """A run's store, opened by `create`, `reopen` or `read`. Use it from one thread at a time."""

    def __init__(self, folder: Path, lock: IO[str] | None) -> None:
        self.folder, self._lock = folder, lock
        self._path = folder / STORE
        self.notices: list[str] = []  # what whoever reads the results must know about this store
        self._keeps_commands = False
        log_is_lost = _lacks_log(self._path) and (bool(lock) or not has_writer(folder))
        with self._translating_errors():
            self._connection = self._connect(log_is_lost)
            try:
                version = self._checked_version()
                if lock:
                    self._check_integrity()
                if version < FORMAT_VERSION:
                    self._migrate(version)
                if log_is_lost:
                    self._warn_of_lost_log()
                if lock:
                    # A killed process loses nothing; see `keep_commands` for a power cut.
                    self._connection.execute("PRAGMA journal_mode = WAL")
                    self._connection.execute("PRAGMA synchronous = NORMAL")
                    # Each checkpoint waits for the disk, and so delays a command: keep them rare.
                    self._connection.execute("PRAGMA wal_autocheckpoint = 5000")
                    self._connection.execute("PRAGMA cache_size = -512")
                    # Any write will do: an empty log must mean a lost one.
                    self._connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                self._seconds = self.get("seconds", float) or 0.0
                # Of the rvsim that played it; several in turn are listed. None: not recorded.
                self.version = self.get("version", str)
            except BaseException:
                self._connection.close()
                raise
        self._timed = time.monotonic()

    @classmethod
    def create(cls, folder: Path, study: Study, spec: RunSpec, overwrite: bool = False) -> Self:
        check_free(folder, overwrite, study.origin.files)
        folder.mkdir(parents=True, exist_ok=True)
        lock = locked(folder)
        try:
            check_free(folder, overwrite)
            kept = replace(study, origin=replace(study.origin, files=()))
            # Built aside and renamed, so that a store that exists can always be resumed.
            with drafting(folder / STORE) as draft:
                with closing(sqlite3.connect(draft)) as connection, connection:
                    connection.execute("PRAGMA journal_mode = OFF")
                    connection.execute("PRAGMA synchronous = OFF")
                    connection.executescript(_SCHEMA)
                    first = {"study": kept, "spec": spec, "version": VERSION}
                    connection.executemany(_PUT, [(k, _packed(v)) for k, v in first.items()])
                remove_results(folder)
                for name in (f"{STORE}-wal", f"{STORE}-shm"):
                    (folder / name).unlink(missing_ok=True)
            return cls(folder, lock)
        except BaseException as error:
            lock.close()
            if isinstance(error, sqlite3.Error):
                raise _user_error(folder / STORE, error) from error
            raise

    @classmethod
    def reopen(cls, folder: Path) -> Self:
        """Open an existing store for writing."""
        _check_exists(folder)
        lock = locked(folder)
        try:
            return cls(folder, lock)
        except BaseException:
            lock.close()
            raise

    @classmethod
    def read(cls, folder: Path) -> Self:
        _check_exists(folder)
        return cls(folder, None)

    def _connect(self, log_is_lost: bool) -> sqlite3.Connection:
        # Unless it is immutable, even a reader would create an empty log in the lost one's place.
        mode = "rw" if self._lock else "ro&immutable=1" if log_is_lost else "ro"
        uri = f"{self._path.resolve().as_uri()}?mode={mode}"
        return sqlite3.connect(uri, uri=True, check_same_thread=False)

    def _checked_version(self) -> int:
        application, version = (
            self._connection.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version")
        )
        if application != _APPLICATION_ID or version < 1:
            raise refuse(self._path, "", "this is not an rvsim run store, or it is damaged")
        if version > FORMAT_VERSION:
            cause = f"a newer rvsim wrote it (format {version}; this one reads {FORMAT_VERSION})"
            raise refuse(self._path, "", f"{cause}: upgrade rvsim to open it")
        return version

    def _migrate(self, version: int) -> None:
        """Bring the store up to date. A reader leaves the file as it is, and reads a copy."""
        if not self._lock:
            with closing(self._connection) as stored:
                self._connection = sqlite3.connect("", check_same_thread=False)  # a temporary file
                stored.backup(self._connection)
        migrate(self._connection, version)

    def _warn_of_lost_log(self) -> None:
        (hours,) = self._connection.execute("SELECT count(*) FROM hours").fetchone()
        if hours >= self.spec.steps:
            return
        notice = (
            f"{self._path} is from a live or killed run, and its {STORE}-wal is missing or empty."
            f" It holds {hours} of {self.spec.steps} hours; any later hours and commands were in"
            " that file. Copy the whole folder again to have them"
        )
        warnings.warn(notice, IncompleteStoreWarning, stacklevel=1)
        if not self._lock:  # a writer plays the missing hours again
            self.notices.append(notice)

    def _check_integrity(self) -> None:
        """Check the whole store for damage before more is written."""
        (verdict,) = self._connection.execute("PRAGMA integrity_check(1)").fetchone()
        if verdict != "ok":
            raise sqlite3.DatabaseError(verdict.splitlines()[-1])
        for table in ("latest", "hours", "journal"):
            for (body,) in self._connection.execute(
                f"SELECT CAST(ifnull(body, '') AS BLOB) FROM {table}"
            ):
                zlib.decompress(body)

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, zlib.error, msgspec.DecodeError, UnicodeError) as error:
            raise _user_error(self._path, error) from error

    def close(self) -> None:
        if self._lock and not self._lock.closed:
            # One plain file again, which opens from a read-only folder. A reader may prevent it.
            with suppress(sqlite3.Error):
                self._connection.execute("PRAGMA busy_timeout = 0")
                self._connection.execute("PRAGMA wal_checkpoint(PASSIVE)")
                self._connection.execute("PRAGMA journal_mode = DELETE")
            self._lock.close()
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def keep_commands(self) -> None:
        """From now on, wait for the disk after whatever a controller is told has been done.

        That is a journal entry, a closed hour and a `put`. All else is played again after a power
        cut, and comes out the same.
        """
        self._keeps_commands = True
        with self._translating_errors():
            self._connection.execute("PRAGMA fullfsync = ON")  # macOS's fsync stops short of it
        for folder in (self.folder, *self.folder.resolve().parents):
            with suppress(OSError):  # not every folder can be opened, or synced
                sync(folder)

    @contextmanager
    def _transaction(self, confirmed: bool) -> Iterator[sqlite3.Connection]:
        with self._translating_errors():
            if self._keeps_commands:
                self._connection.execute(
                    f"PRAGMA synchronous = {'FULL' if confirmed else 'NORMAL'}"
                )
            with self._connection as write:
                yield write

    def save(
        self,
        state: State,
        *,
        entries: Sequence[Entry] = (),
        planned: Planned | None = None,
        hour: HourRecord | None = None,
    ) -> None:
        self.write(Changes.of(state, planned, entries, [hour] if hour else []))

    def write(self, changes: Changes) -> None:
        """Store all the changes in one transaction."""
        latest, version = changes.latest, self.version or "unknown"
        if version.split(", ")[-1] != VERSION:
            version += f", {VERSION}"
            latest = latest | {"version": _packed(version)}
        if changes.hours:
            now = time.monotonic()
            self._seconds += now - self._timed if changes.seconds is None else changes.seconds
            self._timed, latest = now, latest | {"seconds": _packed(self._seconds, 0)}
        with self._transaction(bool(changes.journal or changes.hours)) as write:
            write.executemany(_PUT, latest.items())
            write.executemany("INSERT INTO journal VALUES (NULL, ?, ?)", changes.journal)
            write.executemany("INSERT INTO hours VALUES (?, ?, ?, ?)", changes.hours)
        self.version = version

    def packed(self, name: str) -> bytes | None:
        """Return a value of the table `latest` as it is stored, for `unpacked` to read."""
        with self._translating_errors():
            query = self._connection.execute("SELECT body FROM latest WHERE name = ?", (name,))
            return next((body for (body,) in query), None)

    @property
    def is_writer(self) -> bool:
        return self._lock is not None

    def put(self, name: str, value: Any) -> None:
        with self._transaction(confirmed=True) as write:
            write.execute(_PUT, (name, _packed(value)))

    def get(self, name: str, kind: type[T]) -> T | None:
        return next(self._decoded(kind, "latest WHERE name = ?", name), None)

    def _decoded(self, kind: type[T], source: str, *arguments: object) -> Iterator[T]:
        with self._translating_errors():
            for (body,) in self._connection.execute(
                f"SELECT CAST(ifnull(body, '') AS BLOB) FROM {source}", arguments
            ):
                yield unpacked(body, kind)

    def _required(self, name: str, kind: type[T]) -> T:
        if (found := self.get(name, kind)) is None:
            raise refuse(self._path, "", f"the store is damaged: it has no {name}")
        return found

    @cached_property
    def study(self) -> Study:
        return self._required("study", Study)

    @cached_property
    def spec(self) -> RunSpec:
        return self._required("spec", RunSpec)

    def hours(self) -> Iterator[HourRecord]:
        """Yield the closed hours in order, one at a time, so that memory stays flat."""
        return self._decoded(HourRecord, "hours ORDER BY step")

    def hour(self, step: int) -> HourRecord | None:
        return next(self._decoded(HourRecord, "hours WHERE step = ?", step), None)

    def journal(self) -> Iterator[Entry]:
        return self._decoded(Entry, "journal ORDER BY number")

    def latest_entries(self, after: int, most: int) -> list[tuple[int, Entry]]:
        """Return the journal's last entries beyond a number, oldest first, with their numbers."""
        query = "SELECT number, body FROM journal WHERE number > ? ORDER BY number DESC LIMIT ?"
        with self._translating_errors():
            rows = self._connection.execute(query, (after, most)).fetchall()
            return [(number, unpacked(body, Entry)) for number, body in reversed(rows)]

    def entry(self, change_id: str) -> Entry | None:
        return next(self._decoded(Entry, "journal WHERE id = ? AND id != ''", change_id), None)


def _check_exists(folder: Path) -> None:
    if not (folder / STORE).is_file():
        raise refuse(folder, "", f"there is no run here: {STORE} is missing")


def _lacks_log(path: Path) -> bool:
    """Return whether the file was left in write-ahead mode, yet has no log beside it."""
    with suppress(FileNotFoundError):
        if Path(f"{path.resolve()}-wal").stat().st_size:
            return False  # first, as closing the file would drop a live connection's POSIX locks
    with path.open("rb") as file:
        return file.read(20)[18:] == b"\2\2"  # the header's two format versions


def _user_error(path: Path, error: Exception) -> RvsimError:
    name = getattr(error, "sqlite_errorname", "")
    if name.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
        cause = "the disk is full or cannot be written"
        advice = f"make room, then {call('resume', path.parent)}"
        return RvsimError(f"{path}: {cause} ({error}). What was stored stays: {advice}")
    if name.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_BUSY", "SQLITE_PERM")):
        return RvsimError(f"{path}: the store cannot be opened ({error})")
    return refuse(path, "", f"the store is damaged ({error}); it was left as it is")
