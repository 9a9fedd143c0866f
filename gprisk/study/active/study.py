"""`Study`: ask and tell, with the closed loop on top."""

from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from gprisk.caveats import Caveat, warn
from gprisk.errors import InputError
from gprisk.inputs import Inputs
from gprisk.models import StudentProcess
from gprisk.models.process.checks import MAX_RUNS
from gprisk.numerics.arguments import check_count
from gprisk.numerics.progress import Progress, with_progress
from gprisk.risk import Goal
from gprisk.risk.optimising.optimum import Optimum
from gprisk.study.active.policy import Policy
from gprisk.study.active.runner import Plan, PythonSimulator, drive
from gprisk.study.active.steps.snapshot import StudyRisk
from gprisk.study.active.steps.stopping import GoalStep, Step
from gprisk.study.active.targets.curve import CurveTarget
from gprisk.study.active.targets.goal import GoalSnapshot


class Study:
    """Chooses a simulator's runs, keeps them, and knows the risk that they imply.

    Args:
        inputs: The laws of the inputs.
        specs: One `Spec` or several, or an `AtLeast`.
        corners: Each corner's settings, by its name. The study chooses the corner of each run as
            well. In X the settings follow the inputs, and text is numbered as it first appears.
        path: A journal, which keeps every run. One that exists is resumed.
        strategy: "sur", "entropy", "u" or "eff": see `gprisk.acquisition`.
        fit_options: Keywords for `fit`. Outputs without a spec are recorded, but not fitted.
        bounds: Where it may ask: `2 x D`, or (lower, upper) by input name. By default, within
            the laws' quantiles at 8 standard deviations.
        along: The input of a risk curve, if the runs are for one. It is taken to be uniform over
            `grid`, so the risk is the curve's mean. Without a law in `inputs`, its column is last.
        grid: The curve's abscissae, or just its two ends.
        crossing: Aim at where the curve reaches this, 0.9 for a90, and not at all of it.
        goal: A `Goal`, if the runs are for the best design, which is then `optimum`. Its held
            variables follow the inputs in X. The study's risk is that of the optimum.
        seed: Decides the design and all sampling.
    """

    def __init__(
        self,
        inputs: Inputs,
        specs: Any,
        *,
        corners: Mapping[str, Mapping[str, Any]] | None = None,
        path: str | PathLike[str] | None = None,
        strategy: str = "sur",
        fit_options: Mapping[str, Any] | None = None,
        bounds: Any = None,
        along: int | str | None = None,
        grid: Any = None,
        crossing: float | None = None,
        goal: Goal | None = None,
        seed: int = 0,
    ) -> None:
        if not isinstance(inputs, Inputs) and (inputs or (along is None and goal is None)):
            inputs = Inputs(inputs)
        self._policy = Policy.of(
            inputs or None,
            specs,
            path=None if path is None else Path(path),
            strategy=strategy,
            fit_options=fit_options,
            bounds=bounds,
            target=CurveTarget.of(inputs.names if inputs else [], along, grid, crossing),
            seed=seed,
            goal=goal,
            corners=corners,
        )
        self._store, self._history = self._policy.store, self._policy.history

    @property
    def X(self) -> Tensor:
        """The finished runs' inputs, `n x D`, failed ones included."""
        return self._store.X

    @property
    def Y(self) -> Tensor:
        """Their outputs, `n` for one and `n x outputs` for several. A failed run has NaN."""
        return self._store.Y.squeeze(1)

    @property
    def model(self) -> StudentProcess:
        """The model of the runs so far."""
        return self._history.latest.model

    @property
    def history(self) -> list[Step | GoalStep]:
        """The risk at each refit: its `runs`, `mean`, and the `lower` and `upper` ends at 90%.

        With a goal, a step also has its best design's `cost`, `feasible` and `saving`. A result may
        sample the last step anew, and this then shows that sample until there are more runs.
        """
        return self._history.shown_steps

    @property
    def optimum(self) -> Optimum:
        """The best design for the study's goal, given the runs so far: see `optimize_design`."""
        if self._history.goal is None:
            raise InputError("The study has no goal, so no optimum. Give Study a goal=Goal(...).")
        latest = self._history.latest
        assert isinstance(latest, GoalSnapshot)
        warn(latest.optimum.warnings)
        return latest.optimum

    def ask(self, q: int = 1) -> Tensor:
        """Return the next `q x D` points to run. They stay pending until they are told."""
        entries = self._policy.ask(check_count("q", q, most=MAX_RUNS))
        return torch.tensor([entry.inputs for entry in entries], dtype=torch.float64)

    def tell(self, X: Any, Y: Any) -> None:
        """Record runs, asked for or not. NaN in Y marks an output that has no value.

        X may hold text as its labels, and a data frame may omit the constants.
        """
        self._store.tell(self._history.columns.told(X), Y, self._policy.space.same)

    def risk(self) -> StudyRisk:
        """Return the distribution of the risk, given the runs so far."""
        result = self._history.latest.result(None)
        if self._store.journal.is_writer:
            self._history.note()
        warn(result.warnings)
        return result

    @with_progress("Running")
    def run(
        self,
        simulator: Callable[[Any], Any],
        *,
        max_runs: int,
        relative_width: float | None = None,
        batch: int = 1,
        executor: Any = None,
        progress: Progress | bool | None = None,
    ) -> StudyRisk:
        """Ask, simulate and tell until the study has `max_runs` runs, or the stop rule holds.

        Args:
            simulator: Maps a `(q, D)` NumPy array to Y. An exception or a NaN fails the run.
            max_runs: The most runs that the study may hold, failed and earlier ones included.
            relative_width: Stop once the 90% interval is this narrow against the mean, at
                several refits in a row, between which runs probe the tails. With a goal, stop
                once more runs could save at most this share of the cost, 0.005 by default; or
                without a cost, of the risk, 0.2 by default.
            batch: Points for each call; with an executor, the runs that are going at once.
            executor: A `concurrent.futures` executor or a Dask client. A new point is asked as
                each run ends.
            progress: By default, a long study draws a bar on a terminal or in a notebook. False
                draws none. A function is called instead, with the runs so far and `max_runs`.

        Raises:
            InputError: If several runs fail in a row, and so does a point that had worked. Those
                runs cost no budget, and the next call makes them again.
        """
        max_runs, batch = (
            check_count("max_runs", max_runs, least=3, most=MAX_RUNS),
            check_count("batch", batch),
        )
        if relative_width is not None and not (
            isinstance(relative_width, int | float) and relative_width > 0
        ):
            raise InputError(
                f"relative_width is {relative_width!r}. Give a number above 0, such as 0.2."
            )
        rule = self._policy.stop_rule(relative_width)
        work = PythonSimulator(simulator, self._store.columns)
        report = progress if callable(progress) else None
        reason = drive(self._policy, work, Plan(max_runs, rule, batch), executor, report)
        caveats = []
        if rule is not None and reason == "max_runs":
            text = f"The study used its {max_runs} runs before its stop rule held. Raise max_runs."
            caveats.append(Caveat("max_runs", text))
        result = self._history.latest.result(reason, caveats)
        warn(result.warnings)
        return result

    def close(self) -> None:
        """Let another process write to the journal."""
        self._store.journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        runs, pending = len(self._store.runs), len(self._store.pending)
        failed = sum(run.failed for run in self._store.runs)
        return f"Study({runs} runs, {failed} failed, {pending} pending)"
