"""A command that runs for a journal: whether it is still the same, and the runs left in folders.

All of this is settled before torch is loaded.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Literal, Self

from gprisk.errors import InputError
from gprisk.study.campaign.entries import Entry, Outcome, RunLost
from gprisk.study.campaign.fingerprints import after_runs, continuing
from gprisk.study.campaign.journal import Journal
from gprisk.study.campaign.outages import record
from gprisk.study.simulator.command import Command
from gprisk.study.simulator.folder import RunFolder

OldRuns = Literal["ask", "keep", "set aside"]
"""What to do with a journal's runs if its simulator has changed."""


@dataclass(frozen=True)
class JournalCommand:
    """A command as the loop's `Work`. A run's folder stays until the journal has its result."""

    command: Command
    token: str
    simulator: int | None = None

    @classmethod
    def resumed(cls, command: Command, journal: Journal, old_runs: OldRuns) -> Self:
        """Collect the runs that ended while no gprisk was there, and adopt the simulator."""
        journal.claim()
        work = cls(command, journal.token)
        known = journal.simulators[-1] if journal.simulators else {}
        if known and any(entry.starts for entry in journal.entries):  # gprisk was killed
            journal.amend(known := after_runs(known, command.fingerprint))
        going = work._collect(journal)
        changed = command.sources.changes_since(journal, command.fingerprint, is_whole=True)
        count = len(going) + sum(bool(x.outcome) for x in journal.entries if x.counts)
        if changed and count and old_runs == "ask":
            runs = "its run was" if count == 1 else f"its {count} runs were"
            raise InputError(
                f"{journal.path}: the simulator has changed since {runs} made: "
                f"{'; '.join(changed)}. If that cannot change a result, go on with --keep-runs. "
                "Otherwise --start-over sets those runs aside. Neither deletes one."
            )
        start_over = old_runs == "set aside"
        if start_over:
            work._stop(going)
            work._collect(journal)
        fingerprint = continuing(command.fingerprint, {} if start_over else known)
        return replace(work, simulator=journal.adopt(fingerprint, start_over=start_over))

    def __call__(self, entries: Sequence[Entry]) -> list[Outcome]:
        return [self._outcome(entry) for entry in entries]

    def release(self, entry: Entry) -> None:
        keep = bool(entry.outcome and entry.outcome.message)
        for folder in self._folders(entry):
            folder.release(keep=keep)

    @contextmanager
    def in_use(self, journal: Journal) -> Iterator[None]:
        """On leaving, end any run that is still going, and note the data that the runs wrote to."""
        try:
            yield
        finally:
            self._stop([folder for folder in self._folders() if not folder.has_ended])
            now = self.command.sources.fingerprint(self.command.templates)
            with suppress(InputError), closing(journal.reopened()) as latest:
                latest.amend(after_runs(latest.simulators[-1], now))

    def _outcome(self, entry: Entry) -> Outcome:
        for folder in self._folders(entry):
            with suppress(RunLost):
                return self.command.outcome_in(folder, is_new=False)
        owner = {"journal": self.token, "entry": entry.id, "simulator": self.simulator}
        folder = self.command.prepared(entry.inputs, _label(entry), **owner)
        return self.command.outcome_in(folder, is_new=True)

    def _folders(self, entry: Entry | None = None) -> list[RunFolder]:
        """Return the folders of the journal's runs that are not recorded, or those of one entry."""
        pattern = f"{'run' if entry is None else _label(entry)}-*"
        found = map(RunFolder.at, sorted(self.command.folder.glob(pattern)))
        return [folder for folder in found if folder and folder.ticket.journal == self.token]

    def _collect(self, journal: Journal) -> list[RunFolder]:
        """Record the runs that have ended, and return the folders of those that are still going."""
        entries, going = {entry.id: entry for entry in journal.entries}, []
        for folder in self._folders():
            entry = entries.get(folder.ticket.entry)
            if entry is None or not entry.counts:  # the study does not wait for it
                self._stop([folder])
            if entry is None:
                folder.release(keep=True)
            elif entry.outcome and not entry.starts:  # it was recorded at the last moment
                self.release(entry)
            elif folder.supervisors():
                going.append(folder)
                # Its supervisor has outlived gprisk, so this point is not what ended gprisk.
                # A failed run that is being made again is known as such only by its start.
                journal.change([entry], lambda x: replace(x, starts=1 if x.outcome else 0))
            else:
                with suppress(RunLost, InputError):
                    outcome = self.command.outcome_in(folder, is_new=False)
                    self.release(record(journal, entry, outcome, []))
        return going

    def _stop(self, folders: Sequence[RunFolder]) -> None:
        for folder in folders:
            folder.stop()
        for folder in folders:
            folder.join(lambda: True)
            if not folder.has_ended:
                folder.release(keep=False)


def _label(entry: Entry) -> str:
    return f"run-{entry.id:04d}"
