"""The closed loop: ask, simulate and record until it is time to stop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gprisk.errors import InputError
from gprisk.study.active.policy import Policy
from gprisk.study.active.steps.stopping import StopRule
from gprisk.study.active.store import Columns, RunStore
from gprisk.study.campaign.dispatch import Dispatcher, Work
from gprisk.study.campaign.entries import Entry, Outcome
from gprisk.study.campaign.outages import (
    FIRST_IN_A_ROW,
    Watch,
    can_be_run,
    is_underived,
    suspects_in,
)
from gprisk.study.tables.runs import Run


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

    def release(self, entry: Entry) -> None:
        """A function leaves nothing behind."""


@dataclass(frozen=True)
class Plan:
    """How far to run a study: to `max_runs`, or until the `rule` holds, with `batch` at once."""

    max_runs: int
    rule: StopRule | None
    batch: int
    retry: bool = False  # whether the failed runs are first made again


def drive(
    policy: Policy,
    work: Work,
    plan: Plan,
    executor: Any,
    progress: Callable[[int, int], None] | None,
) -> str:
    """Run the study, and return why it stopped. Runs that are going are waited for."""
    store = policy.store
    store.catch_up()
    policy.history.rehearse()
    _check_budget(policy, plan)
    store.claim()
    try:
        with Dispatcher(store.journal, work, executor, plan.batch) as dispatcher:
            dispatcher.waiting = _unfinished_business(store, plan)
            settled = _loop(policy, plan, dispatcher, progress)
    finally:
        store.catch_up()
        store.abandoned = store.pending
    _check_good_runs(policy)
    policy.history.note()
    return policy.history.latest.stop_reason if settled else "max_runs"


def _loop(
    policy: Policy, plan: Plan, dispatcher: Dispatcher, progress: Callable[[int, int], None] | None
) -> bool:
    """Keep the dispatcher busy until nothing is left to run. Return whether the rule holds."""
    store = policy.store
    # If no run has ever worked, a second attempt goes further than the first.
    first = min(FIRST_IN_A_ROW + len(store.pending), policy.space.first_design)
    watch = Watch(store.journal, dispatcher, store.columns.modelled, policy.space.nominal, first)
    while True:
        store.catch_up()
        if progress is not None:
            progress(len(store.runs), plan.max_runs)
        # Runs that have failed before are likely to do so again, whatever the machine's state.
        if watch.is_due(store.runs) and not any(entry.outcome for entry in dispatcher.waiting):
            if dispatcher.going:
                watch.see(dispatcher.advance(may_start=False))
            else:
                watch.test(store.runs)
            continue
        unfinished = len(store.pending) - len(store.abandoned)
        count = min(dispatcher.room, plan.max_runs - len(store.runs) - unfinished)
        settled = (count > 0 or not dispatcher.waiting) and policy.may_stop(plan.rule)
        if count > 0 and not settled:
            dispatcher.waiting += policy.ask(count, plan.rule)
        if dispatcher.waiting or dispatcher.going:
            watch.see(dispatcher.advance())
        elif watch.in_a_row or suspects_in(store.journal):
            watch.test(store.runs)
        else:
            return settled


def _unfinished_business(store: RunStore, plan: Plan) -> list[Entry]:
    """Return what is run before anything is asked: failures to repeat, and runs that had begun."""
    journal = store.journal
    if plan.retry:
        failed = _worth_a_retry(store)
        known = [journal[run.entry] for run in failed if run.entry is not None]
        waiting = {entry.inputs for entry in store.pending}
        listed = [x.inputs for x in failed if x.entry is None and x.inputs not in waiting]
        again = journal.change(known, lambda x: replace(x, purpose="retry", starts=0))
        journal.add(["retry"] * len(listed), listed)
        store.claim()
    else:
        again = suspects_in(journal)  # they may have failed in an outage that has since ended
    begun = [entry for entry in store.abandoned if entry.starts and entry.purpose != "retry"]
    begun = begun[: max(plan.max_runs - len(store.runs), 0)]
    begun += [entry for entry in store.abandoned if entry.purpose == "retry"]
    store.abandoned = [entry for entry in store.abandoned if entry not in begun]
    return again + begun


def _worth_a_retry(store: RunStore) -> list[Run]:
    """Return the runs in which the simulator failed, at points that are still the study's."""
    failed = (run for run in store.runs if run.failed and not is_underived(run))
    return [run for run in failed if can_be_run(store.journal, run.inputs)]


def _check_budget(policy: Policy, plan: Plan) -> None:
    """Refuse a budget that could not lead to a fit, even if no more runs failed."""
    runs, least = policy.store.runs, policy.history.least_runs
    good, failed = policy.store.good_count, len(_worth_a_retry(policy.store))
    again = failed if plan.retry else len(suspects_in(policy.store.journal))
    if good + again + max(plan.max_runs - len(runs), 0) >= least:
        return
    if good == len(runs):
        raise InputError(
            f"max_runs is {plan.max_runs}, and a fit with this trend needs at least {least} runs. "
            'Raise it, or use trend="constant".'
        )
    wanted = len(runs) + policy.space.first_design - good
    raise InputError(
        f"max_runs is {plan.max_runs}, and the study holds {len(runs)} runs, of which only {good} "
        f"have every output. A fit needs {least} such. Raise it to {wanted} or more"
        + (", or make the failed runs again with `gprisk run --retry`." if failed else ".")
    )


def _check_good_runs(policy: Policy) -> None:
    """Give up if the budget is spent, and too few runs have worked for a fit."""
    runs = policy.store.runs
    if policy.store.good_count < policy.history.least_runs:
        failed = [run for run in runs if run.failed]
        raise InputError(
            f"{len(failed)} of the first {len(runs)} runs failed. Mend the simulator, or raise "
            f"max_runs, and run again. It said, at {failed[-1].source}: {failed[-1].message}"
        )
