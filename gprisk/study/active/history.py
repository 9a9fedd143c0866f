"""A study's model and risk after each refit. The journal keeps them, by the study's setup."""

import hashlib
import json
from typing import Any

import numpy as np

from gprisk.errors import InputError
from gprisk.inputs import Inputs
from gprisk.models.core.trends import runs_to_fit
from gprisk.risk.events.combinations import Specs
from gprisk.study.active.snapshot import Snapshot
from gprisk.study.active.stopping import Step
from gprisk.study.active.store import RunStore

SCORES = (-5, -3, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 5)
"""A law is recognised by its quantiles at these normal scores."""

PLACES = ("device", "executor")
"""These options say where a fit is made, and do not change it."""


class History:
    """A study's latest snapshot and its past steps. It refits, warm started, after new runs.

    `options` are the keywords of `fit`, whose trend has so many `terms`.
    """

    def __init__(
        self, store: RunStore, inputs: Inputs, options: dict[str, Any], terms: int
    ) -> None:
        self.store, self.inputs, self.options = store, inputs, options
        self.least_runs = runs_to_fit(terms)
        setup = inputs, store.columns.specs, {k: v for k, v in options.items() if k not in PLACES}
        self._key, self._short_key = setup_key(*setup), short_setup_key(*setup)
        self._latest: Snapshot | None = None

    @property
    def latest(self) -> Snapshot:
        """The snapshot of the runs so far."""
        runs = self.store.runs
        if self._latest is None or len(self._latest.runs) != len(runs):
            if self.store.good_count < self.least_runs:
                raise InputError(
                    f"Too few runs: the study has {self.store.good_count} good ones, and needs at "
                    f"least {self.least_runs}. Tell more."
                )
            noted = self._noted()
            earlier = [count for count in noted if count < len(runs)]
            warm_start = noted[max(earlier)]["fit"] if earlier else None
            specs = self.store.columns.specs
            self._latest = Snapshot.of(runs, self.inputs, specs, self.options, warm_start)
        return self._latest

    @property
    def steps(self) -> list[Step]:
        """The risk at each refit, in order."""
        steps = {runs: Step(runs, *step["risk"]) for runs, step in self._noted().items()}
        if self._latest is not None:
            steps[self._latest.step.runs] = self._latest.step
        return [steps[runs] for runs in sorted(steps) if runs <= len(self.store.runs)]

    def note(self) -> None:
        """Write the latest step to the journal."""
        latest, journal = self.latest, self.store.journal
        step = {"risk": list(latest.step[1:]), "fit": latest.warm_start}
        if journal.steps.get((self._key, latest.step.runs)) != step:
            journal.note_step(self._key, latest.step.runs, step)

    def _noted(self) -> dict[int, dict[str, Any]]:
        """Return the journal's steps of this setup, by their number of runs."""
        steps = self.store.journal.steps
        return {
            runs: step
            for wanted in (self._short_key, self._key)
            for (key, runs), step in steps.items()
            if key == wanted
        }


def setup_key(inputs: Inputs, specs: Specs, options: dict[str, Any]) -> str:
    """Return a hash of all that a step depends on, apart from the runs.

    Laws are told apart to a millionth of their spread, which the last digits of another machine's
    quantiles do not disturb.
    """
    quantiles = inputs.quantiles_at(SCORES).numpy()
    spreads = np.ptp(quantiles, axis=0)
    shapes = (quantiles / spreads).round(7) + 0.0
    laws = inputs.names, [f"{spread:.7g}" for spread in spreads], shapes, inputs.correlation
    return _digest(
        json.dumps([laws, list(map(repr, specs)), options], sort_keys=True, default=_plain)
    )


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
