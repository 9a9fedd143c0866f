"""The journal of a study: a point before it runs, and its result when it ends.

Numbers are stored as JSON text, which keeps every digit. An input of text is stored by its label.
"""

import json
import math
import secrets
import sqlite3
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from gprisk.errors import InputError
from gprisk.labels import Labels
from gprisk.study.campaign.database import Database
from gprisk.study.campaign.entries import Entry, Outcome, Purpose
from gprisk.study.campaign.fingerprints import Fingerprint

RUN = "INTO runs VALUES (?, ?, ?, ?, ?, ?, ?, ?)"


class Journal:
    """A study's entries and steps, in the file at `path`, or in memory alone if that is None.

    Runs end on other threads. Whoever reads entries in order to `write` them holds the `guard`.
    """

    def __init__(
        self, path: Path | None, names: Sequence[str], labels: Labels | None = None
    ) -> None:
        self.path, self.names, self.guard = path, list(names), threading.RLock()
        self.labels = Labels() if labels is None else labels
        self.steps: dict[tuple[str, int], dict[str, Any]] = {}
        self._entries: dict[int, Entry] = {}
        self._facts: dict[str, Any] = {}
        self._database = None if path is None else Database(path)
        if self._database is not None:
            with self._database.reading() as tables:
                if tables is not None:
                    self._read(tables)

    def __getitem__(self, id: int) -> Entry:
        return self._entries[id]

    @property
    def entries(self) -> list[Entry]:
        with self.guard:
            return list(self._entries.values())

    @property
    def simulators(self) -> list[Fingerprint]:
        """The fingerprints of the simulators that have made its runs, the newest last."""
        return self._facts.get("simulators", [])

    @property
    def token(self) -> str:
        """A random name, which tells its runs' folders from those of a journal that was deleted."""
        return self._facts.get("token", "")

    @property
    def is_writer(self) -> bool:
        return self._database is None or self._database.is_locked

    def reopened(self) -> "Journal":
        """Return the journal as its file now stands."""
        return Journal(self.path, self.names, self.labels)

    def claim(self) -> None:
        """Become the journal's writer now, before any run is paid for."""
        self.write([])

    def close(self) -> None:
        """Give up the lock, so that another process can write."""
        if self._database is not None:
            self._database.close()

    def add(
        self,
        purposes: Sequence[Purpose],
        points: Sequence[Sequence[float]],
        outcomes: Sequence[Outcome] = (),
    ) -> list[Entry]:
        """Record new points: pending ones, or finished ones if they come with `outcomes`."""
        with self.guard:
            ends: Sequence[Outcome | None] = outcomes or [None for _ in points]
            rows = enumerate(zip(purposes, points, ends, strict=True), self._last_id + 1)
            new = [Entry(id, purpose, tuple(point), end) for id, (purpose, point, end) in rows]
            self.write(new)
            return new

    def finish(self, done: Entry, others: Sequence[Entry] = ()) -> None:
        """Record an entry with its outcome, and `others` that change with it."""
        try:
            self.write([done, *others])
        except InputError as error:
            point = self.labels.written(self.names, done.inputs)
            result = f"At {point} it gave {done.outcome and done.outcome.outputs}."
            raise InputError(f"{error} Run {done.id} is not recorded. {result}") from None

    def change(self, entries: Iterable[Entry], how: Callable[[Entry], Entry]) -> list[Entry]:
        """Change these entries as they now stand, and return them."""
        with self.guard:
            changed = [how(self[entry.id]) for entry in entries]
            if changed:
                self.write(changed)
            return changed

    def adopt(self, simulator: Fingerprint, *, start_over: bool) -> int:
        """Make this the newest simulator, and return its place among the `simulators`."""
        with self.guard:
            known = self.simulators
            is_new = start_over or known[-1:] != [simulator]
            old = [replace(x, standing="aside") for x in self.entries] if start_over else []
            self.write(old, {"simulators": [*known, simulator]} if is_new else {})
            return len(self.simulators) - 1

    def amend(self, simulator: Fingerprint) -> None:
        """Correct the newest simulator's fingerprint."""
        if simulator != self.simulators[-1]:
            self.write([], {"simulators": [*self.simulators[:-1], simulator]})

    def note_step(self, setup: str, runs: int, step: dict[str, Any]) -> None:
        """Record the risk and the warm start after so many runs, under the key of their setup."""
        with self.guard:
            self.write([], step=(setup, runs, json.dumps(step)))
            self.steps[setup, runs] = step

    def write(
        self,
        entries: Sequence[Entry],
        facts: Mapping[str, Any] | None = None,
        step: tuple[str, int, str] | None = None,
    ) -> None:
        """Record all of these in one transaction, or else none."""
        with self.guard:
            last_id = max([self._last_id, *(entry.id for entry in entries)])
            token = self.token or secrets.token_hex(8)
            wanted = {"inputs": self.names, "token": token, "last_id": last_id, **(facts or {})}
            news = {name: x for name, x in wanted.items() if self._facts.get(name) != x}
            if self._database is not None:
                with self._database.writing() as tables:
                    texts = [(name, json.dumps(x)) for name, x in news.items()]
                    tables.executemany("REPLACE INTO facts VALUES (?, ?)", texts)
                    for entry in entries:  # a new one must not take another's place
                        verb = "REPLACE" if entry.id in self._entries else "INSERT"
                        tables.execute(f"{verb} {RUN}", self._row(entry))
                    if step is not None:
                        tables.execute("REPLACE INTO steps VALUES (?, ?, ?)", step)
            self._facts |= news
            self._entries |= {entry.id: entry for entry in entries}

    @property
    def _last_id(self) -> int:
        return max(self._facts.get("last_id", 0), next(reversed(self._entries), 0))

    def _row(self, entry: Entry) -> tuple[Any, ...]:
        inputs = json.dumps(self.labels.written(self.names, entry.inputs))
        end: tuple[Any, ...] = None, "", None
        if entry.outcome is not None:
            values, message, simulator = entry.outcome
            outputs = {name: y if math.isfinite(y) else None for name, y in values.items()}
            end = json.dumps(outputs), message, simulator
        return entry.id, entry.purpose, inputs, *end, entry.standing, entry.starts

    def _entry(self, row: dict[str, Any]) -> Entry:
        """Undo `_row`. A row of version 1 lacks the last three columns."""
        point, outcome = json.loads(row["inputs"]), None
        if row["outputs"] is not None:
            outputs = json.loads(row["outputs"])
            values = {name: math.nan if y is None else y for name, y in outputs.items()}
            outcome = Outcome(values, row["message"], row.get("simulator"))
        inputs = tuple(self._number(name, point[name]) for name in self.names)
        state = row.get("standing", ""), row.get("starts", 0)
        return Entry(row["id"], row["purpose"], inputs, outcome, *state)

    def _number(self, name: str, stored: float | str) -> float:
        """Return a stored input as a point holds it."""
        if isinstance(stored, str) != (name in self.labels):
            raise InputError(
                f'{self.path}: a run has {stored!r} for "{name}", and the study gives that input '
                f"{'text' if name in self.labels else 'numbers'}. Restore its values, or start "
                "another journal."
            )
        return self.labels.code(name, stored) if isinstance(stored, str) else stored

    def _read(self, tables: sqlite3.Connection) -> None:
        self._facts = {name: json.loads(x) for name, x in tables.execute("SELECT * FROM facts")}
        has_runs = tables.execute("SELECT 1 FROM runs").fetchone() is not None
        if has_runs and set(self._facts["inputs"]) != set(self.names):
            raise InputError(
                f"{self.path}: its runs have the inputs {', '.join(self._facts['inputs'])}, and "
                f"the study has {', '.join(self.names)}. Restore the names, or start another "
                "journal."
            )
        for row in tables.execute("SELECT * FROM runs ORDER BY id"):
            self._entries[row["id"]] = self._entry(dict(row))
        for setup, runs, step in tables.execute("SELECT * FROM steps"):
            self.steps[setup, runs] = json.loads(step)
