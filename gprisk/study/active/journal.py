"""The journal of a study, in SQLite: a point before it runs, and its result when it ends.

Every change is one transaction, which is on the disk before the call returns. Numbers are
stored as JSON text, which keeps every digit.
"""

import json
import math
import sqlite3
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from gprisk.errors import InputError
from gprisk.study.tables.runs import Run

APPLICATION, VERSION = 0x6770726B, 1

TABLES = (
    "CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE runs (id INTEGER PRIMARY KEY, purpose TEXT NOT NULL, inputs TEXT NOT NULL,"
    " outputs TEXT, message TEXT NOT NULL DEFAULT '')",
    "CREATE TABLE steps (setup TEXT, runs INTEGER, step TEXT NOT NULL, PRIMARY KEY (setup, runs))",
)

_LOCKS: weakref.WeakValueDictionary[Path, Any] = weakref.WeakValueDictionary()
"""One lock for each file in this process. Writers that share a lock are kept from overwriting each
other by the journal's revision number."""


class Outcome(NamedTuple):
    """What a run gave: its outputs by name, and why any are missing."""

    outputs: dict[str, float]
    message: str = ""


@dataclass(frozen=True)
class Entry:
    """One point of a journal, pending or finished. `id` counts from 1."""

    id: int
    purpose: str  # "design", "learn", "probe" or "told"
    inputs: tuple[float, ...]
    outcome: Outcome | None  # None while it is pending


class Journal:
    """A study's entries and steps, in the file at `path`, or in memory alone if that is None.

    Reading needs no lock. The first write takes one, which lasts until `close`.
    """

    def __init__(self, path: Path | None, names: Sequence[str]) -> None:
        self.path, self.names = path, list(names)
        self.entries: list[Entry] = []
        self.steps: dict[tuple[str, int], dict[str, Any]] = {}
        self.facts: dict[str, Any] = {"inputs": self.names, "revision": 0}
        self._guard = threading.RLock()
        self._lock: Any = None
        if path is not None and path.exists():
            with self._connection() as database:
                database.execute("BEGIN")
                if self._has_tables(database):
                    self._read(database)

    def add(
        self,
        purposes: Sequence[str],
        points: Sequence[Sequence[float]],
        outcomes: Sequence[Outcome] = (),
    ) -> list[Entry]:
        """Record new points: pending ones, or finished ones if they come with `outcomes`."""
        with self._guard:
            ends: Sequence[Outcome | None] = outcomes or [None for _ in points]
            rows = enumerate(zip(purposes, points, ends, strict=True), len(self.entries) + 1)
            new = [Entry(id, purpose, tuple(point), end) for id, (purpose, point, end) in rows]
            self._store(new)
            self.entries += new
            return new

    def finish(self, entry: Entry, outcome: Outcome, inputs: Sequence[float] | None = None) -> None:
        """Record a pending point's result, and its inputs as they were really run."""
        with self._guard:
            done = Entry(entry.id, entry.purpose, tuple(inputs or entry.inputs), outcome)
            try:
                self._store([done])
            except InputError as error:
                result = (
                    f"At {dict(zip(self.names, done.inputs, strict=True))} it gave "
                    f"{outcome.outputs}."
                )
                raise InputError(f"{error} Run {entry.id} is not recorded. {result}") from None
            self.entries[entry.id - 1] = done

    def note_step(self, setup: str, runs: int, step: dict[str, Any]) -> None:
        """Record the risk and the warm start after so many runs, under the key of their setup."""
        with self._guard:
            self._write("REPLACE INTO steps VALUES (?, ?, ?)", [(setup, runs, json.dumps(step))])
            self.steps[setup, runs] = step

    @property
    def is_writer(self) -> bool:
        return self.path is None or self._lock is not None

    def claim(self) -> None:
        """Become the journal's writer now, before any run is paid for."""
        with self._guard:
            self._store([])

    def close(self) -> None:
        """Give up the lock, so that another process can write."""
        self._lock = None

    def _store(self, entries: list[Entry]) -> None:
        def row(entry: Entry) -> tuple[Any, ...]:
            inputs, end = (
                json.dumps(dict(zip(self.names, entry.inputs, strict=True))),
                entry.outcome,
            )
            if end is None:
                return entry.id, entry.purpose, inputs, None, ""
            outputs = {name: y if math.isfinite(y) else None for name, y in end.outputs.items()}
            return entry.id, entry.purpose, inputs, json.dumps(outputs), end.message

        self._write("REPLACE INTO runs VALUES (?, ?, ?, ?, ?)", [row(entry) for entry in entries])

    def _write(self, statement: str, rows: list[tuple[Any, ...]]) -> None:
        """Run a statement for each row in one transaction, unless another writer has been first."""
        if self.path is None:
            return
        self._take_lock(self.path)
        facts = self.facts | {"revision": self.facts["revision"] + 1}
        with self._connection() as database:
            database.execute("BEGIN IMMEDIATE")
            if not self._has_tables(database):
                for line in (
                    *TABLES,
                    f"PRAGMA application_id = {APPLICATION}",
                    f"PRAGMA user_version = {VERSION}",
                ):
                    database.execute(line)
            found = database.execute("SELECT value FROM facts WHERE name = 'revision'").fetchone()
            if (int(found[0]) if found else 0) != self.facts["revision"]:
                raise InputError(
                    f"{self.path}: another study has written to it since. Open it again."
                )
            database.executemany(
                "REPLACE INTO facts VALUES (?, ?)", [(k, json.dumps(v)) for k, v in facts.items()]
            )
            database.executemany(statement, rows)
            database.execute("COMMIT")
        self.facts = facts

    def _take_lock(self, path: Path) -> None:
        if self._lock is not None:
            return
        key = path.resolve()
        lock = _LOCKS.get(key) or FileLock(f"{key}.lock", timeout=0, thread_local=False)
        try:
            if not key.parent.is_dir():
                raise FileNotFoundError(2, "its folder does not exist")
            if not lock.is_locked:
                lock.acquire()
        except Timeout:
            raise InputError(
                f"{path}: another process is writing to this journal. Wait for it to end; "
                "`gprisk assess` and `gprisk export` can read it meanwhile."
            ) from None
        except OSError as error:
            raise InputError(
                f"{path}: it cannot be written ({error.strerror}). Choose a writable folder."
            ) from None
        self._lock = _LOCKS[key] = lock

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        """Yield a connection. Closing it rolls back whatever was not committed."""
        database = None
        try:
            database = sqlite3.connect(str(self.path), timeout=30, isolation_level=None)
            yield database
        except sqlite3.OperationalError as error:
            raise InputError(
                f"{self.path}: the journal cannot be used ({error}). Its earlier runs are safe. "
                "Make room on the disk, or make its folder writable, and resume."
            ) from None
        except (sqlite3.DatabaseError, json.JSONDecodeError, KeyError, TypeError):
            raise self._not_a_journal() from None
        finally:
            if database is not None:
                database.close()

    def _not_a_journal(self) -> InputError:
        """Return the error for a file that is not a journal."""
        return InputError(
            f"{self.path}: it is not a gprisk journal, or is damaged. Name another file."
        )

    def _has_tables(self, database: sqlite3.Connection) -> bool:
        application, version, pages = (
            database.execute(query).fetchone()[0]
            for query in (
                "PRAGMA application_id",
                "PRAGMA user_version",
                "SELECT count(*) FROM sqlite_master",
            )
        )
        if pages and application != APPLICATION:
            raise self._not_a_journal()
        if version > VERSION:
            raise InputError(f"{self.path}: a newer gprisk wrote this journal. Upgrade gprisk.")
        return bool(pages)

    def _read(self, database: sqlite3.Connection) -> None:
        self.facts = {
            name: json.loads(value) for name, value in database.execute("SELECT * FROM facts")
        }
        if set(self.facts["inputs"]) != set(self.names):
            raise InputError(
                f"{self.path}: its runs have the inputs {', '.join(self.facts['inputs'])}, and "
                "the study "
                f"has {', '.join(self.names)}. Restore the names, or start another journal."
            )
        for id, purpose, inputs, outputs, message in database.execute(
            "SELECT * FROM runs ORDER BY id"
        ):
            point, outcome = json.loads(inputs), None
            if outputs is not None:
                values = {
                    name: math.nan if y is None else y for name, y in json.loads(outputs).items()
                }
                outcome = Outcome(values, message)
            self.entries.append(
                Entry(id, purpose, tuple(point[name] for name in self.names), outcome)
            )
        for setup, runs, step in database.execute("SELECT * FROM steps"):
            self.steps[setup, runs] = json.loads(step)


def journal_runs(
    entries: Sequence[Entry], outputs: Sequence[str], known: Sequence[Run] = ()
) -> list[Run]:
    """Return the journal's finished runs, but for those that are among the `known` already.

    A good run that never measured one of `outputs` says nothing about it, and is left out.
    """
    seen, runs = {run.inputs for run in known}, []
    for entry in entries:
        if entry.outcome is None or entry.inputs in seen:
            continue
        held = {
            name.casefold(): y for name, y in entry.outcome.outputs.items()
        } | entry.outcome.outputs
        values = [held.get(name, held.get(name.casefold())) for name in outputs]
        if None not in values or entry.outcome.message:
            finite = (y if y is not None and math.isfinite(y) else math.nan for y in values)
            source, message = f"run {entry.id}", entry.outcome.message
            runs.append(Run(entry.inputs, tuple(finite), source, message, entry=entry.id))
    return runs
