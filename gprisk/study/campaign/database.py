"""The journal's file: its SQLite tables, their versions, and its one writer.

Every change is one transaction, which is on the disk before the call returns.
"""

import json
import sqlite3
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from gprisk.errors import InputError

APPLICATION = 0x6770726B

UPGRADES = (
    (
        "CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
        "CREATE TABLE runs (id INTEGER PRIMARY KEY, purpose TEXT NOT NULL, inputs TEXT NOT NULL,"
        " outputs TEXT, message TEXT NOT NULL DEFAULT '')",
        "CREATE TABLE steps (setup TEXT, runs INTEGER, step TEXT NOT NULL,"
        " PRIMARY KEY (setup, runs))",
        f"PRAGMA application_id = {APPLICATION}",
    ),
    (
        "ALTER TABLE runs ADD COLUMN simulator INTEGER",
        "ALTER TABLE runs ADD COLUMN standing TEXT NOT NULL DEFAULT ''",
        "ALTER TABLE runs ADD COLUMN starts INTEGER NOT NULL DEFAULT 0",
    ),
)
"""The statements that lead from each version to the next, beginning with an empty file. A file is
upgraded by its first write, and never by a read."""

VERSION = len(UPGRADES)

_LOCKS: weakref.WeakValueDictionary[Path, Any] = weakref.WeakValueDictionary()
"""One lock for each file in this process. Writers that share a lock are kept from overwriting each
other by the journal's revision number."""


class Database:
    """The file at `path`. Reading needs no lock. A write takes one, which lasts until `close`."""

    def __init__(self, path: Path) -> None:
        self.path, self.revision = path, 0
        self._lock: Any = None

    @property
    def is_locked(self) -> bool:
        return self._lock is not None

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection | None]:
        """Yield one view of the tables, or None if nothing has been written yet."""
        if not self.path.exists():
            yield None
            return
        with self._connection() as tables:
            tables.execute("BEGIN")
            has_tables = self._version(tables) > 0
            self.revision = _revision(tables) if has_tables else 0
            yield tables if has_tables else None

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """Yield the tables within a transaction, unless another writer has been first."""
        self._take_lock()
        with self._connection() as tables:
            tables.execute("PRAGMA synchronous = EXTRA")  # the last commit outlasts a power cut
            tables.execute("BEGIN IMMEDIATE")
            for statements in UPGRADES[self._version(tables) :]:
                for statement in (*statements, f"PRAGMA user_version = {VERSION}"):
                    tables.execute(statement)
            if _revision(tables) != self.revision:
                raise self._overtaken()
            tables.execute("REPLACE INTO facts VALUES ('revision', ?)", [str(self.revision + 1)])
            yield tables
            tables.execute("COMMIT")
            self.revision += 1

    def close(self) -> None:
        """Give up the lock, so that another process can write."""
        self._lock = None

    def _take_lock(self) -> None:
        if self._lock is not None:
            return
        key = self.path.resolve()
        lock = _LOCKS.get(key) or FileLock(f"{key}.lock", timeout=0, thread_local=False)
        try:
            if not key.parent.is_dir():
                raise FileNotFoundError(2, "its folder does not exist")
            if not lock.is_locked:
                lock.acquire()
        except Timeout:
            raise InputError(
                f"{self.path}: another process is writing to this journal. Wait for it to end; "
                "`gprisk assess` and `gprisk export` can read it meanwhile."
            ) from None
        except NotImplementedError:
            raise self._unusable("its disk has no locks", NO_LOCKS) from None
        except OSError as error:
            raise InputError(
                f"{self.path}: it cannot be written ({error.strerror}). Choose a writable folder."
            ) from None
        self._lock = _LOCKS[key] = lock

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        """Yield a connection. Closing it rolls back whatever was not committed."""
        tables = None
        try:
            tables = sqlite3.connect(str(self.path), timeout=30, isolation_level=None)
            tables.row_factory = sqlite3.Row
            yield tables
        except sqlite3.IntegrityError:
            raise self._overtaken() from None
        except sqlite3.OperationalError as error:
            raise self._unusable(str(error), _advice(str(error))) from None
        except (sqlite3.DatabaseError, json.JSONDecodeError, KeyError, TypeError):
            raise self._not_a_journal() from None
        finally:
            if tables is not None:
                tables.close()

    def _version(self, tables: sqlite3.Connection) -> int:
        application, version, pages = (
            tables.execute(query).fetchone()[0]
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
        return version if pages else 0

    def _unusable(self, cause: str, advice: str) -> InputError:
        return InputError(
            f"{self.path}: the journal cannot be used ({cause}). Its earlier runs are safe. "
            f"{advice}"
        )

    def _overtaken(self) -> InputError:
        return InputError(f"{self.path}: another study has written to it since. Open it again.")

    def _not_a_journal(self) -> InputError:
        return InputError(
            f"{self.path}: it is not a gprisk journal, or is damaged. Name another file."
        )


NO_LOCKS = "A network disk may lack the locks that it needs: keep it on a local disk, and resume."


def _advice(error: str) -> str:
    """Return the way out of one of SQLite's errors."""
    if "I/O" in error:
        return NO_LOCKS
    if "locked" in error:
        return "Close the other program that has it open, and resume."
    return "Make room on the disk, or make its folder writable, and resume."


def _revision(tables: sqlite3.Connection) -> int:
    found = tables.execute("SELECT value FROM facts WHERE name = 'revision'").fetchone()
    return int(found[0]) if found else 0
