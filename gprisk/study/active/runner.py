"""The closed loop: ask, simulate and record until it is time to stop."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any

import numpy as np

from gprisk.errors import InputError
from gprisk.study.active.columns import Columns
from gprisk.study.active.journal import Entry, Outcome
from gprisk.study.active.stopping import StopRule

if TYPE_CHECKING:
    from gprisk.study.active.study import Study

Work = Callable[[Sequence[Entry]], list[Outcome]]

HOPELESS = 5
"""The loop gives up if its first so many runs all fail."""


@dataclass(frozen=True)
class PythonSimulator:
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
    study: "Study",
    work: Work,
    max_runs: int,
    rule: StopRule | None,
    batch: int,
    executor: Any,
    progress: Callable[[int, int], None] | None,
) -> str:
    """Run the study, and return why it stopped. Runs that are going are waited for."""
    journal = study._journal
    journal.claim()
    study._unclaimed = study._pending()
    ended: SimpleQueue[BaseException | None] = SimpleQueue()
    going: list[Future[list[Outcome]]] = []
    before, waiting = len(study._runs()), 0

    def record(entry: Entry, future: Future[list[Outcome]]) -> None:
        """Called as a run ends, so that its result does not wait for a refit."""
        try:
            journal.finish(entry, future.result()[0])
            ended.put(None)
        except BaseException as error:
            ended.put(error)

    try:
        while True:
            study._catch_up()
            runs = study._runs()
            if progress is not None:
                progress(len(runs), max_runs)
            _check_hope(runs, before, len(runs) >= max_runs)
            settled = study._may_stop(rule)
            unfinished = len(study._pending()) - len(study._unclaimed)
            count = min(batch - waiting, max_runs - len(study._runs()) - unfinished)
            entries = study._ask(count, rule) if count > 0 and not settled else []
            if not entries and not waiting:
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
        study._catch_up()


def _check_hope(runs: Sequence[Any], before: int, spent: bool) -> None:
    new = runs[before:]
    hopeless = (
        len(new) >= HOPELESS and all(run.failed for run in new) and all(run.failed for run in runs)
    )
    if hopeless or (spent and sum(not run.failed for run in runs) < 3):
        failed = [run for run in runs if run.failed]
        raise InputError(
            f"{len(failed)} of the first {len(runs)} runs failed. Mend the simulator and "
            "run again. "
            f"It said, at {failed[-1].source}: {failed[-1].message}"
        )
