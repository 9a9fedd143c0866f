"""Handing points to a simulator, and recording each result the moment that it comes."""

from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from queue import SimpleQueue
from typing import Any, Protocol, Self

from gprisk.errors import InputError
from gprisk.numerics.remote import as_executor
from gprisk.study.campaign.entries import MOST_STARTS, Entry, Outcome, RunLost
from gprisk.study.campaign.journal import Journal
from gprisk.study.campaign.outages import record, suspects_in


class Work(Protocol):
    """A simulator, as the loop sees it."""

    def __call__(self, entries: Sequence[Entry]) -> list[Outcome]: ...

    def release(self, entry: Entry) -> None:
        """Drop whatever was kept of a run until the journal had it."""


class Dispatcher:
    """Runs the entries that are `waiting`, so many at once, on an executor or else in one call.

    Leaving it after an error waits for the runs that are going, since they are paid for.
    """

    def __init__(self, journal: Journal, work: Work, executor: Any, size: int) -> None:
        self.journal, self.work, self.size = journal, work, size
        self.waiting: list[Entry] = []
        self.going: dict[int, Future[list[Outcome]] | None] = {}  # by the entry's id
        self._given, self._own, self._executor = executor, False, as_executor(executor)
        self._ended: SimpleQueue[tuple[Entry, Outcome | BaseException]] = SimpleQueue()

    @property
    def room(self) -> int:
        """How many more entries could start now."""
        return max(self.size - len(self.going) - len(self.waiting), 0)

    @property
    def is_parallel(self) -> bool:
        return self.size > 1 and self._executor is not None

    def advance(self, *, may_start: bool = True) -> list[Outcome]:
        """Start what can start, wait for a run to end, and return the outcomes in their order."""
        if may_start and (entries := self._next()):
            self._start(entries)
        outcomes = []
        while self.going:
            entry, end = self._ended.get()
            del self.going[entry.id]
            if isinstance(end, Outcome):
                outcomes.append(end)
            elif isinstance(end, RunLost | BrokenExecutor):
                self.waiting.insert(0, self.journal[entry.id])
            else:
                self._stopped([entry])
                raise end
            if self._ended.empty():
                break
        return outcomes

    def alone(self, entry: Entry) -> Outcome:
        """Make this run now, while no other is going, and ahead of those that are waiting."""
        others, self.waiting = self.waiting, [entry]
        while not (outcomes := self.advance()):
            continue
        self.waiting = others
        return outcomes[0]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, _: Any) -> None:
        try:
            while isinstance(error, Exception) and any(self.going.values()):
                with suppress(Exception):
                    self.advance(may_start=False)
        finally:
            for future in filter(None, self.going.values()):
                future.cancel()
            self._stopped([self.journal[id] for id in self.going])
            if self._own:
                self._given.shutdown(wait=False, cancel_futures=True)

    def _next(self) -> list[Entry]:
        """Take the entries that may start now from those that are waiting.

        At its last start a point runs alone, so that no other is blamed for what it kills.
        """
        if any(self.journal[id].starts >= MOST_STARTS for id in self.going):
            return []
        risky = [x for x in self.waiting if x.starts >= MOST_STARTS - 1]
        chosen = self.waiting[: self.size - len(self.going)]
        if risky:
            chosen = [] if self.going else risky[:1]
        self.waiting = [entry for entry in self.waiting if entry not in chosen]
        return chosen

    def _start(self, entries: list[Entry]) -> None:
        # A run that is itself made again may be part of a test, which must not clear the others.
        suspects = [] if any(x.outcome for x in entries) else suspects_in(self.journal)
        self.going |= dict.fromkeys(entry.id for entry in entries)
        entries = self.journal.change(entries, lambda x: replace(x, starts=x.starts + 1))
        if entries[0].is_fatal:
            cause = f"it ended the process that ran it, {MOST_STARTS} times in a row"
            self._record(entries[0], suspects, Outcome({}, cause))
        elif self._executor is None:
            for entry, outcome in zip(entries, self.work(entries), strict=True):
                self._record(entry, suspects, outcome)
        else:
            for entry in entries:
                future = self.going[entry.id] = self._submit(entry)
                future.add_done_callback(partial(self._take, entry, suspects))

    def _submit(self, entry: Entry) -> Future[list[Outcome]]:
        assert self._executor is not None
        try:
            return self._executor.submit(self.work, [entry])
        except BrokenExecutor:
            self._given, self._own = _pool_like(self._given), True
            self._executor = as_executor(self._given)
            return self._submit(entry)

    def _take(self, entry: Entry, suspects: list[Entry], future: Future[list[Outcome]]) -> None:
        """Called as a run ends, so that its result does not wait for a refit."""
        try:
            self._record(entry, suspects, _outcome_of(future))
        except BaseException as error:
            self._ended.put((entry, error))

    def _record(self, entry: Entry, suspects: list[Entry], outcome: Outcome) -> None:
        self.work.release(record(self.journal, entry, outcome, suspects))
        self._ended.put((entry, outcome))

    def _stopped(self, entries: list[Entry]) -> None:
        """Take back the starts of runs that were stopped, and did not kill anything."""
        with suppress(InputError):  # whatever stopped them is the error to show
            self.journal.change(entries, lambda x: replace(x, starts=max(x.starts - 1, 0)))


def _outcome_of(future: Future[list[Outcome]]) -> Outcome:
    error = future.exception()
    if type(error).__name__ == "KilledWorker":  # Dask has tried it on several workers already
        return Outcome({}, "it ended each of the Dask workers that ran it")
    if isinstance(error, SystemExit):
        return Outcome({}, f"it called sys.exit({error.code!r})")
    return future.result()[0]


def _pool_like(broken: Any) -> ProcessPoolExecutor:
    """Return a new pool with the settings of one that has lost a worker, and takes no more work."""
    if not isinstance(broken, ProcessPoolExecutor):
        raise InputError(
            "executor: a worker has died, and it takes no more work. Finished runs are kept. Run "
            "again with a new executor; a point that keeps killing its worker is then recorded as "
            "failed."
        ) from None
    settings = ("max_workers", "mp_context", "initializer", "initargs")
    return ProcessPoolExecutor(**{name: getattr(broken, f"_{name}") for name in settings})
