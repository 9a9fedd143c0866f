"""Telling a failure of the machine from a fact about the part.

A failed run is a suspect until a run that began after it has worked. When several fail in a row,
a control run repeats a point that has worked before. If that fails too, there is an outage: the
suspects are pending again, so they cost no budget and teach the model nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from gprisk.errors import InputError
from gprisk.study.campaign.entries import Entry, Outcome, Standing
from gprisk.study.campaign.journal import Journal
from gprisk.study.campaign.runs import is_complete, values_of
from gprisk.study.tables.runs import Run

IN_A_ROW, FIRST_IN_A_ROW = 3, 5
"""So many failures call for a test; the second, while no run has given every output."""

PATIENCE = 2
"""Each test that finds the machine sound adds this many to the failures that call for the next."""

MOST_CONTROLS = 3
"""A study that has met failures before may lose runs at random, so it tries this many points."""

ALONE = 2
"""If so many runs that failed beside others work alone, the machine was at fault."""


class Runner(Protocol):
    """What a test needs of the dispatcher."""

    waiting: list[Entry]

    @property
    def is_parallel(self) -> bool: ...

    def alone(self, entry: Entry) -> Outcome: ...


def record(journal: Journal, entry: Entry, outcome: Outcome, suspects: Sequence[Entry]) -> Entry:
    """Record how a run ended, and return its entry.

    If it worked, that clears the `suspects` of the time when it began.
    """
    with journal.guard:
        old = journal[entry.id]
        done = replace(old, outcome=outcome, starts=old.starts if old.is_fatal else 0)
        if not outcome.message:
            cleared = [x for x in suspects if journal[x.id] == x and x.id != old.id]
            done = replace(done, purpose="retry") if old.outcome else done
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
    return [x for x in journal.entries if x.standing == "suspect" and can_be_run(journal, x.inputs)]


def can_be_run(journal: Journal, point: Sequence[float]) -> bool:
    """Whether a point is still one of the study's, and not at a level that has been dropped."""
    return journal.labels.are_listed(journal.names, point)


@dataclass
class Watch:
    """Counts the failures in a row, and tests the machine when they are many."""

    journal: Journal
    runner: Runner
    outputs: Sequence[str]  # those that are modelled; if some are derived, runs have `readings`
    nominal: Sequence[float]  # the point of the control while no run has given anything
    first_in_a_row: int = FIRST_IN_A_ROW
    in_a_row: int = 0
    longest: int = 0  # the most failures in a row since the last test
    sound_tests: int = 0
    worked: int = 0  # how many of the runs that it has seen gave all that was to be read

    def see(self, outcomes: Sequence[Outcome]) -> None:
        for outcome in outcomes:
            self.worked += not outcome.message
            self.in_a_row = self.in_a_row + 1 if outcome.message else 0
            self.longest = max(self.longest, self.in_a_row)

    def is_due(self, runs: Sequence[Run]) -> bool:
        """Whether so many runs have failed in a row that the machine is in doubt."""
        usual = IN_A_ROW if any(map(is_complete, runs)) else self.first_in_a_row
        return self.longest >= usual + PATIENCE * self.sound_tests or self._is_fruitless(runs)

    def test(self, runs: Sequence[Run]) -> None:
        """Settle what the suspects are, while no run is going. In an outage, raise an error."""
        if self._is_fruitless(runs):
            raise InputError(
                f"The simulator has worked {self.worked} times, and still no run has every output: "
                f"{next(x.message for x in runs[::-1] if is_underived(x))}. Correct [derived]; "
                "the runs are kept, and are worked out anew. Or run again to go on."
            )
        names = next((list(run.readings) for run in runs if run.readings), self.outputs)
        failures, self.longest, in_a_row, self.in_a_row = self.longest, 0, self.in_a_row, 0
        suspects = suspects_in(self.journal)
        if not (suspects or in_a_row) or self._were_crowded_out(suspects, names):
            return
        ids = {entry.id for entry in suspects}
        has_met_failures = any(run.failed and run.entry not in ids for run in runs)
        worked = [
            run for run in runs[::-1] if _read_in(run) and can_be_run(self.journal, run.inputs)
        ]
        worked.sort(key=lambda run: -len(_read_in(run)))
        tried: list[Run | None] = [*worked[: MOST_CONTROLS if has_met_failures else 1]]
        for run in tried or [None]:
            outcome = self._control(self.nominal if run is None else run.inputs)
            given = _given(values_of(outcome, names))
            if given and (run is None or given >= _read_in(run)):
                break
        else:
            self.journal.change(suspects_in(self.journal), _pending)
            raise _outage(max(failures, 1), run, outcome.message)
        self.journal.change(suspects_in(self.journal), _cleared)
        self.sound_tests += 1
        if outcome.message and failures >= self.first_in_a_row and not any(map(is_complete, runs)):
            raise InputError(
                f"{failures} runs in a row gave only some of the outputs, and none has given them "
                "all. If that is as it should be, run again to go on. Otherwise mend the simulator "
                f"or the outputs' names. It said: {outcome.message}"
            )

    def _is_fruitless(self, runs: Sequence[Run]) -> bool:
        """Whether the simulator works, but an expression has left every run without a value."""
        if self.worked < 2 * FIRST_IN_A_ROW or any(map(is_complete, runs)):
            return False
        return any(map(is_underived, runs))

    def _control(self, point: Sequence[float]) -> Outcome:
        return self.runner.alone(*self.journal.add(["control"], [point]))

    def _were_crowded_out(self, suspects: Sequence[Entry], names: Sequence[str]) -> bool:
        """Whether failures among other runs work alone, as with fewer licences than jobs.

        If so, the rest of those that gave nothing wait to be made again.
        """
        empty = [x for x in suspects if x.outcome and not _given(values_of(x.outcome, names))]
        if not self.runner.is_parallel or not empty:
            return False
        for entry in empty[:ALONE]:
            if self.runner.alone(entry).message:
                return False
        self.runner.waiting += self.journal.change(empty[ALONE:], _pending)
        return True


def _given(values: Sequence[float | None]) -> set[int]:
    """Return the places of the outputs that have a value."""
    return {at for at, y in enumerate(values) if y is not None and math.isfinite(y)}


def _read_in(run: Run) -> set[int]:
    """Return the places of the outputs that the simulator gave in a run, which are not derived."""
    return _given(list(run.readings.values()) or run.outputs)


def is_underived(run: Run) -> bool:
    """Whether the simulator gave all that was asked, and only an expression has no value."""
    return bool(run.readings) and len(_read_in(run)) == len(run.readings) and run.failed


def _outage(failures: int, worked: Run | None, said: str) -> InputError:
    if worked is None:
        return InputError(
            f"{failures} of the first {failures} runs failed, and so did one at the inputs' "
            "medians. They cost no budget. Mend the simulator and run again; if it does fail at "
            f"all those points, first give the study a run that works. It said: {said}"
        )
    failed = f"{failures} runs in a row" if failures > 1 else "A run"
    return InputError(
        f"The simulator has stopped working. {failed} failed, and so did a point that had worked "
        f"before, at {worked.source}. Those runs cost no budget, and will be made again. Check its "
        f"licence, its disk and its files, and run again. It said: {said}"
    )


def _cleared(entry: Entry) -> Entry:
    return replace(entry, standing="") if entry.standing == "suspect" else entry


def _pending(entry: Entry) -> Entry:
    return replace(entry, outcome=None, standing="", starts=0)
