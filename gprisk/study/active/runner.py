"""The closed loop: ask, simulate and record until it is time to stop."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any

import numpy as np

from gprisk.errors import InputError
from gprisk.study.active.journal import Entry, Outcome
from gprisk.study.active.policy import Policy
from gprisk.study.active.stopping import StopRule
from gprisk.study.active.store import Columns
from gprisk.study.tables.runs import Run

Work = Callable[[Sequence[Entry]], list[Outcome]]

HOPELESS = 5
"""The loop gives up if it has made this many runs and no run has ever succeeded."""


@dataclass(frozen=True)
class PythonSimulator:
    """A user's Python function as the loop's `Work`. An exception or a NaN fails the run."""

    function: Callable[[np.ndarray], Any]
    columns: Columns

    def __call__(self, entries: Sequence[Entry]) -> list[Outcome]:
        try:
            Y = self.function(np.array([entry.inputs for entry in entries]))
        except Exception as error:
            if len(entries) > 1:  # one point must not take the others with it
                return [self([entry])[0] for entry in entries]
            return [Outcome({}, f"{type(error).__name__}: {error}")]
        try:
            return self.columns.outcomes(Y, len(entries))
        except InputError as error:
            return [Outcome({}, f"the simulator returned {Y!r:.200}. {error}")] * len(entries)


def drive(
    policy: Policy,
    work: Work,
    max_runs: int,
    rule: StopRule | None,
    batch: int,
    executor: Any,
    progress: Callable[[int, int], None] | None,
) -> str:
    """Run the study, and return why it stopped. Runs that are going are waited for."""
    store, journal, least = policy.store, policy.store.journal, policy.history.least_runs
    if max(max_runs, store.good_count) < least:
        raise InputError(
            f"max_runs is {max_runs}, and a fit with this trend needs at least {least} runs. "
            'Raise it, or use trend="constant".'
        )
    store.claim()
    ended: SimpleQueue[BaseException | None] = SimpleQueue()
    going: list[Future[list[Outcome]]] = []
    before, waiting = len(store.runs), 0

    def record(entry: Entry, future: Future[list[Outcome]]) -> None:
        """Called as a run ends, so that its result does not wait for a refit."""
        try:
            journal.finish(entry, future.result()[0])
            ended.put(None)
        except BaseException as error:
            ended.put(error)

    try:
        while True:
            store.catch_up()
            runs = store.runs
            if progress is not None:
                progress(len(runs), max_runs)
            _check_hope(runs, before, least if len(runs) >= max_runs else 0)
            settled = policy.may_stop(rule)
            unfinished = len(store.pending) - len(store.abandoned)
            count = min(batch - waiting, max_runs - len(store.runs) - unfinished)
            entries = policy.ask(count, rule) if count > 0 and not settled else []
            if not entries and not waiting:
                policy.history.note()
                return "relative_width" if settled else "max_runs"
            if executor is None:
                for entry, outcome in zip(entries, work(entries), strict=True):
                    journal.finish(entry, outcome)
                continue
            for entry in entries:
                going.append(executor.submit(work, [entry]))
                going[-1].add_done_callback(lambda future, entry=entry: record(entry, future))  # type: ignore[misc]
            waiting += len(entries)
            while True:
                if (error := ended.get()) is not None:
                    raise error
                waiting -= 1
                if ended.empty():
                    break
    finally:
        for future in going:
            future.cancel()
        store.catch_up()


def _check_hope(runs: Sequence[Run], before: int, least_good: int) -> None:
    """Give up if no run has ever succeeded, or if fewer than `least_good` have."""
    new = runs[before:]
    hopeless = (
        len(new) >= HOPELESS and all(run.failed for run in new) and all(run.failed for run in runs)
    )
    if hopeless or sum(not run.failed for run in runs) < least_good:
        failed = [run for run in runs if run.failed]
        raise InputError(
            f"{len(failed)} of the first {len(runs)} runs failed. Mend the simulator and "
            "run again. "
            f"It said, at {failed[-1].source}: {failed[-1].message}"
        )
