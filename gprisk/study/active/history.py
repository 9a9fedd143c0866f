"""A study's model and risk after each refit. The journal keeps them, by the study's setup."""

import hashlib
import json
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from gprisk.errors import InputError
from gprisk.inputs import Inputs
from gprisk.inputs.joint import roles_of
from gprisk.models.core.trends import runs_to_fit
from gprisk.models.entry.fitting import unfitted
from gprisk.models.entry.options import values_within_ends
from gprisk.risk.events.combinations import Specs
from gprisk.risk.events.problem import RiskProblem
from gprisk.study.active.columns import RunColumns
from gprisk.study.active.steps.kept import KeptSearch
from gprisk.study.active.steps.snapshot import Fit, Snapshot, fit_runs
from gprisk.study.active.steps.stopping import GoalStep, Step
from gprisk.study.active.store import RunStore
from gprisk.study.active.targets.goal import GoalTarget
from gprisk.study.tables.runs import Run

SCORES = (-5, -3, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 5)
"""A law is recognised by its quantiles at these normal scores."""

PLACES = ("device", "executor")
"""These options say where a fit is made, and do not change it."""


class History:
    """A study's latest snapshot and its past steps. It refits, warm started, after new runs.

    `options` are the keywords of `fit`, whose trend has so many `terms`.
    """

    def __init__(
        self,
        store: RunStore,
        columns: RunColumns,
        options: dict[str, Any],
        terms: int,
        goal: GoalTarget | None = None,
    ) -> None:
        self.store, self.columns, self.options, self.goal = store, columns, options, goal
        self.least_runs = runs_to_fit(terms)
        setup = store.columns.specs, {k: v for k, v in options.items() if k not in PLACES}
        self._key = setup_key(columns, *setup)
        self._short_key = None if _stepped(columns) else short_setup_key(columns.inputs, *setup)
        if goal is not None:
            given = replace(columns, inputs=goal.inputs or columns.inputs)
            self._key = _digest(repr([self._key, setup_key(given, *setup), goal.setup()]))
            self._short_key = None
        self._latest: Snapshot | None = None

    @property
    def latest(self) -> Snapshot:
        """The snapshot of the runs so far."""
        runs = self.store.runs
        if self._latest is None or _basis(self._latest.fit.runs) != _basis(runs):
            if self.store.good_count < self.least_runs:
                raise InputError(
                    f"Too few runs: the study has {self.store.good_count} good ones, and needs at "
                    f"least {self.least_runs}. Tell more."
                )
            noted = self._noted()
            earlier = [count for count in noted if count < len(runs)]
            last = noted[max(earlier)] if earlier else {"fit": None}
            specs = self.store.columns.specs
            told = {entry.id for entry in self.store.entries if entry.purpose == "told"}
            model, warm_start = fit_runs(runs, last["fit"], told, **self.options)
            fit = Fit(runs, model, warm_start, self.options["seed"])
            if self.goal is None:
                kept = None if _searched_afresh(noted, len(runs)) else self._kept(last)
                self._latest = Snapshot.of(fit, self.columns, specs, kept)
            else:
                self._latest = self.goal.snapshot(fit, specs, self.columns.corners)
        return self._latest

    @property
    def steps(self) -> list[Step | GoalStep]:
        """The risk at each refit, in order."""
        kind = Step if self.goal is None else GoalStep
        steps = {runs: kind(runs, *step["risk"]) for runs, step in self._noted().items()}
        if self._latest is not None and self._has_the_runs_of()(_basis(self._latest.fit.runs)):
            steps[self._latest.step.runs] = self._latest.step
        return [steps[runs] for runs in sorted(steps) if runs <= len(self.store.runs)]

    @property
    def shown_steps(self) -> list[Step | GoalStep]:
        """The `steps` for a user, with the latest one's `shown_step`. No choice depends on them."""
        latest = self._latest
        return [latest.shown_step if latest and x is latest.step else x for x in self.steps]

    def search_afresh(self) -> None:
        """Give the latest step a search of its own, which later steps then keep."""
        self._latest = self.latest.afresh

    def note(self) -> None:
        """Write the latest step to the journal."""
        latest, journal = self.latest, self.store.journal
        step = {"risk": list(latest.step[1:]), "fit": latest.fit.warm_start}
        step |= _basis(latest.fit.runs)
        if latest.kept is not None:
            step["search"] = latest.kept._asdict()
        if journal.steps.get((self._key, latest.step.runs)) != step:
            journal.note_step(self._key, latest.step.runs, step)

    def rehearse(self) -> None:
        """Raise now what the fit or the specs would raise once the first runs are paid for."""
        outputs, inputs = self.store.columns, self.columns.inputs
        for count in (self.least_runs + 7, self.least_runs + 8):  # the number of runs will change
            Y = values_within_ends(self.options.get("censor"), outputs.modelled, count)
            model = unfitted(self.columns.in_turn(inputs.sample(count)), Y, **self.options)
        problem = RiskProblem.of(model, inputs, outputs.specs, corners=self.columns.corners)
        problem.check_single("Study")
        problem.check_varies()
        if self.goal is not None:
            self.goal.designs(model, outputs.specs, self.columns.corners)

    def _kept(self, step: dict[str, Any]) -> KeptSearch | None:
        """Return a noted step's search, if all the runs since then were the strategy's.

        Any other run, such as a probe, is more likely to have found failures elsewhere.
        """
        if "search" not in step:
            return None
        since = (x for x in self.store.entries if x.id > step["last"] or x.id in step["without"])
        return KeptSearch(**step["search"]) if all(x.purpose == "learn" for x in since) else None

    def _noted(self) -> dict[int, dict[str, Any]]:
        """Return the journal's steps of this setup and of these runs, by their number of runs."""
        steps, is_valid = self.store.journal.steps, self._has_the_runs_of()
        return {
            runs: step
            for wanted in (self._short_key, self._key)
            for (key, runs), step in steps.items()
            if key == wanted and is_valid(step)
        }

    def _has_the_runs_of(self) -> Callable[[dict[str, Any]], bool]:
        """Return the test of whether a step's runs are still the study's, with the same values.

        They are not once one of them has been deleted, set aside or made again.
        """
        runs = sorted(self.store.runs, key=lambda run: run.entry or 0)
        ids, digests = [run.entry or 0 for run in runs], list(map(_digest_of_run, runs))
        sums, by_id = [0, *accumulate(digests)], dict(zip(ids, digests, strict=True))
        entries = self.store.journal.entries
        is_untouched = all(
            x.id == id and x.standing != "aside" and x.purpose != "retry"
            for id, x in enumerate(entries, 1)
        )

        def is_valid(step: dict[str, Any]) -> bool:
            if "digest" not in step:  # it is from a journal of version 1
                return is_untouched
            later = sum(by_id.get(id, 0) for id in step["without"])
            return bool(sums[bisect_right(ids, step["last"])] - later == step["digest"])

        return is_valid


def _searched_afresh(noted: dict[int, dict[str, Any]], runs: int) -> bool:
    """Whether a step of so many runs was noted with a search of its own, as it is at a stop.

    A step whose note names no search kept none, and so made its own.
    """
    return runs in noted and noted[runs].get("search", {"runs": runs})["runs"] == runs


def _basis(runs: Sequence[Run]) -> dict[str, Any]:
    """Name a step's runs: the table's, and the journal's up to the `last`, `without` some."""
    ids = {run.entry for run in runs if run.entry is not None}
    last = max(ids, default=0)
    without = [id for id in range(1, last) if id not in ids]
    return {"last": last, "without": without, "digest": sum(map(_digest_of_run, runs))}


def _digest_of_run(run: Run) -> int:
    return int(_digest(repr((run.inputs, run.outputs))), 16)


def setup_key(columns: RunColumns, specs: Specs, options: dict[str, Any]) -> str:
    """Return a hash of all that a step depends on, apart from the runs.

    Laws are told apart to a millionth of their spread, which the last digits of another machine's
    quantiles do not disturb.
    """
    inputs = columns.inputs
    quantiles = inputs.quantiles_at(SCORES).numpy()
    spreads = np.ptp(quantiles, axis=0)
    spreads[spreads == 0] = 1
    shapes = (quantiles / spreads).round(7) + 0.0
    laws = inputs.names, [f"{spread:.7g}" for spread in spreads], shapes, inputs.correlation
    setup = [laws, list(map(repr, specs)), options, *_stepped(columns)]
    return _digest(json.dumps(setup, sort_keys=True, default=_plain))


def _stepped(columns: RunColumns) -> list[Any]:
    """Return what quantiles do not show: the masses of separate values, and the corners."""
    steps = (role.steps for role in roles_of(columns.inputs).values())
    masses = [x.masses.round(9) for x in steps if x is not None]
    return [*masses, *([columns.corners.by_setting] if columns.corners else [])]


def short_setup_key(inputs: Inputs, specs: Specs, options: dict[str, Any]) -> str:
    """Return the key that a journal of version 1 may have its steps under. It is only read.

    It holds four digits of each law, so the reprs of `Inputs` and `Spec` must stay as they are.
    """
    plain = {k: v for k, v in options.items() if isinstance(v, str | int | float | list)}
    return _digest(repr((inputs, inputs.correlation, specs, sorted(plain.items()))))


def _plain(value: Any) -> Any:
    """Return an array's numbers, or the name of a function or of a kernel's class."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return getattr(value, "__qualname__", type(value).__qualname__)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
