"""Telling a failure of the machine from a fact about the part.

A failed run is a suspect until a run that began after it has worked. When several fail in a row,
a control run repeats a point that has worked before. If that fails too, there is an outage: the
suspects are pending again, so they cost no budget and teach the model nothing.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from gprisk.errors import InputError
from gprisk.study.campaign.entries import Entry, Outcome, Standing
from gprisk.study.campaign.journal import Journal
from gprisk.study.campaign.runs import is_complete
from gprisk.study.tables.runs import Run

IN_A_ROW, FIRST_IN_A_ROW = 3, 5
"""So many failures call for a control run; the second, while no run has ever worked."""

MOST_CONTROLS = 3
"""A study that has met failures before may lose runs at random, so it tries this many points."""


class Outage(InputError):
    """The simulator does not work at present."""


def record(journal: Journal, entry: Entry, outcome: Outcome, suspects: Sequence[Entry]) -> Entry:
    """Record how a run ended, and return its entry.

    If it worked, that clears the `suspects` of the time when it began.
    """
    with journal.guard:
        old = journal[entry.id]
        done = replace(old, outcome=outcome, starts=old.starts if old.is_fatal else 0)
        if not outcome.message:
            cleared = [x for x in suspects if journal[x.id] == x and x.id != old.id]
            journal.finish(_cleared(done), list(map(_cleared, cleared)))
        elif old.outcome is not None and old.standing != "suspect":
            # A retry that fails again shows nothing new, and must not lose what the first try gave.
            fuller = max(outcome, old.outcome, key=lambda end: end.value_count)
            journal.finish(replace(done, outcome=fuller))
        else:
            standing: Standing = "suspect" if old.counts else old.standing
            journal.finish(replace(done, standing=standing))
        return journal[entry.id]


def suspects_in(journal: Journal) -> list[Entry]:
    return [entry for entry in journal.entries if entry.standing == "suspect"]


@dataclass
class Watch:
    """Counts the failures in a row, and tests the machine with a `control` run.

    The `nominal` point is the control while no run has worked.
    """

    journal: Journal
    control: Callable[[Sequence[float]], Outcome]
    nominal: Sequence[float]
    in_a_row: int = 0

    def see(self, outcomes: Sequence[Outcome]) -> None:
        for outcome in outcomes:
            self.in_a_row = self.in_a_row + 1 if outcome.message else 0

    def is_due(self, runs: Sequence[Run]) -> bool:
        """Whether so many runs have failed in a row that the machine is in doubt."""
        return self.in_a_row >= (IN_A_ROW if any(not x.failed for x in runs) else FIRST_IN_A_ROW)

    def test(self, runs: Sequence[Run]) -> None:
        """Clear the suspects, or raise an `Outage`. The last run must have worked, or a control."""
        suspects = suspects_in(self.journal)
        if self.in_a_row:
            ids = {entry.id for entry in suspects}
            has_met_failures = any(run.failed and run.entry not in ids for run in runs)
            good = sorted((run for run in runs if not run.failed), key=is_complete)
            points = [run.inputs for run in good[::-1][: MOST_CONTROLS if has_met_failures else 1]]
            for point in points or [tuple(self.nominal)]:
                if not (said := self.control(point).message):
                    break
            else:
                self.journal.change(suspects, _pending)
                raise Outage(self._explained(len(runs), good, said))
        self.journal.change(suspects_in(self.journal), _cleared)
        self.in_a_row = 0

    def _explained(self, count: int, good: Sequence[Run], said: str) -> str:
        if not good:
            return (
                f"{count} of the first {count} runs failed, and so did one at the inputs' medians. "
                "They cost no budget. Mend the simulator and run again; if it does fail at all "
                f"those points, first give the study a run that works. It said: {said}"
            )
        failures = f"{self.in_a_row} runs in a row" if self.in_a_row > 1 else "The last run"
        return (
            f"The simulator has stopped working. {failures} failed, and so did a point that had "
            f"worked before, at {good[-1].source}. Those runs cost no budget, and will be made "
            f"again. Check its licence, its disk and its files, and run again. It said: {said}"
        )


def _cleared(entry: Entry) -> Entry:
    return replace(entry, standing="") if entry.standing == "suspect" else entry


def _pending(entry: Entry) -> Entry:
    return replace(entry, outcome=None, standing="", starts=0)
