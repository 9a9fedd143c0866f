"""`Study`: ask and tell, with the closed loop on top."""

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from gprisk.errors import InputError, check_choice, warn
from gprisk.inputs import Inputs
from gprisk.models import StudentProcess
from gprisk.models.process.checks import MAX_RUNS, check_finite
from gprisk.models.process.fitting import check_fit_options
from gprisk.numerics.arguments import as_tensor, check_count, check_seed
from gprisk.numerics.random_stream import RandomStream
from gprisk.numerics.remote import as_executor
from gprisk.risk.events.spec import as_specs
from gprisk.study.active.choosing import STRATEGIES, Chooser
from gprisk.study.active.columns import Columns
from gprisk.study.active.curve_target import CurveTarget
from gprisk.study.active.design_space import DesignSpace
from gprisk.study.active.journal import Entry, Journal
from gprisk.study.active.runner import PythonSimulator, drive
from gprisk.study.active.snapshot import Snapshot, StudyRisk, as_tensors
from gprisk.study.active.stopping import Step, StopRule
from gprisk.study.tables.runs import Run, journal_runs


class Study:
    """Chooses a simulator's runs, keeps them, and knows the risk that they imply.

    Args:
        inputs: The laws of the inputs.
        specs: One `Spec` or several.
        path: A journal, which keeps every run. One that exists is resumed.
        strategy: "sur", "entropy", "u" or "eff": see `gprisk.acquisition`.
        fit_options: Keywords for `fit`. Outputs without a spec are recorded, but not fitted.
        bounds: Where it may ask: `2 x D`, or (lower, upper) by input name. By default, within
            the laws' quantiles at 8 standard deviations.
        along: The input of a risk curve, if the runs are for one. It is taken to be uniform over
            `grid`, so the risk is the curve's mean. Without a law in `inputs`, its column is last.
        grid: The curve's abscissae, or just its two ends.
        crossing: Aim at where the curve reaches this, 0.9 for a90, and not at all of it.
        seed: Decides the design and all sampling.
    """

    def __init__(
        self,
        inputs: Inputs,
        specs: Any,
        *,
        path: str | PathLike[str] | None = None,
        strategy: str = "sur",
        fit_options: Mapping[str, Any] | None = None,
        bounds: Any = None,
        along: int | str | None = None,
        grid: Any = None,
        crossing: float | None = None,
        seed: int = 0,
    ) -> None:
        check_choice("strategy", strategy, STRATEGIES)
        if not isinstance(inputs, Inputs) and (inputs or along is None):
            inputs = Inputs(inputs)
        self._aim = aim = CurveTarget.of(inputs.names if inputs else [], along, grid, crossing)
        self._inputs = inputs if aim is None else aim.spread_over(inputs, aim.lower, aim.upper)
        self._strategy, self._seed = strategy, check_seed(seed)
        options = check_fit_options(fit_options)
        self._columns = Columns(as_specs(specs), options.get("output_names"))
        self._options = {"seed": self._seed} | options
        self._options |= {"input_names": self._inputs.names, "output_names": self._columns.modelled}
        self._region = DesignSpace(self._inputs, bounds, self._seed)
        self._journal = Journal(None if path is None else Path(path), self._inputs.names)
        self._catch_up()
        self._table: Sequence[Run] = ()
        # Points that were asked before a restart, and never told, are handed out first.
        self._unclaimed = self._pending()
        self._snapshot: Snapshot | None = None
        plain = {k: v for k, v in self._options.items() if isinstance(v, str | int | float | list)}
        plain.pop("device", None)
        setup = repr(
            (self._inputs, self._inputs.correlation, self._columns.specs, sorted(plain.items()))
        )
        self._setup = hashlib.sha256(setup.encode()).hexdigest()[:16]

    @property
    def X(self) -> Tensor:
        """The finished runs' inputs, `n x D`, failed ones included."""
        runs = self._runs()
        return as_tensors(runs)[0] if runs else self._region.bounds[:0]

    @property
    def Y(self) -> Tensor:
        """Their outputs, `n` for one and `n x outputs` for several. A failed run has NaN."""
        held = [entry.outcome.outputs for entry in self._entries if entry.outcome]
        names = (
            self._columns.names or max((list(row) for row in held), key=len, default=[]) or ["0"]
        )
        rows = {e.inputs: e.outcome.outputs for e in self._entries if e.outcome}
        values = [
            [
                (
                    rows.get(run.inputs, {})
                    | dict(zip(self._columns.modelled, run.outputs, strict=True))
                ).get(name, math.nan)
                for name in names
            ]
            for run in self._runs()
        ]
        Y = torch.tensor(values, dtype=torch.float64).view(-1, len(names))
        return Y[:, 0] if len(names) == 1 else Y

    @property
    def model(self) -> StudentProcess:
        """The model of the runs so far."""
        return self._know().model

    @property
    def history(self) -> list[Step]:
        """The risk at each refit: its `runs`, `mean`, and the `lower` and `upper` ends at 90%."""
        steps = {
            runs: step
            for (setup, runs), step in self._journal.steps.items()
            if setup == self._setup
        }
        history = {runs: Step(runs, *step["risk"]) for runs, step in steps.items()}
        if self._snapshot is not None:
            history[self._snapshot.step.runs] = self._snapshot.step
        return [history[runs] for runs in sorted(history) if runs <= len(self._runs())]

    def ask(self, q: int = 1) -> Tensor:
        """Return the next `q x D` points to run. They stay pending until they are told."""
        entries = self._ask(check_count("q", q, most=MAX_RUNS), None)
        return torch.tensor([entry.inputs for entry in entries], dtype=torch.float64)

    def tell(self, X: Any, Y: Any) -> None:
        """Record runs, asked for or not. NaN in Y marks a run that failed."""
        points = as_tensor(X, "X", names=self._inputs.names).detach().cpu()
        dimension = len(self._inputs.names)
        points = (
            points.reshape(-1, 1)
            if points.dim() < 2 and dimension == 1
            else torch.atleast_2d(points)
        )
        if points.shape[1:] != (dimension,):
            raise InputError(
                f"X has the shape {tuple(points.shape)}. Give {dimension} inputs for each run."
            )
        check_finite("X", points)
        new = []
        for point, outcome in zip(
            points.tolist(), self._columns.outcomes(Y, len(points)), strict=True
        ):
            asked = next((e for e in self._pending() if self._region.same(e.inputs, point)), None)
            if asked is None:
                new.append((point, outcome))
            else:
                self._journal.finish(asked, outcome, point)
                self._catch_up()
        if new:
            self._journal.add(["told"] * len(new), *zip(*new, strict=True))
            self._catch_up()

    def risk(self) -> StudyRisk:
        """Return the distribution of the risk, given the runs so far."""
        result = self._know().result(None)
        if self._journal.is_writer:
            self._note_step()
        warn(result.warnings)
        return result

    def run(
        self,
        simulator: Callable[[Any], Any],
        *,
        max_runs: int,
        relative_width: float | None = None,
        batch: int = 1,
        executor: Any = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> StudyRisk:
        """Ask, simulate and tell until the study has `max_runs` runs, or the stop rule holds.

        Args:
            simulator: Maps a `(q, D)` NumPy array to Y. An exception or a NaN fails the run.
            max_runs: The most runs that the study may hold, failed and earlier ones included.
            relative_width: Stop once the 90% interval is this narrow against the mean, at
                several refits in a row, between which runs probe the tails.
            batch: Points for each call; with an executor, the runs that are going at once.
            executor: A `concurrent.futures` executor or a Dask client. A new point is asked as
                each run ends.
            progress: Called with the runs so far and `max_runs`.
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
        rule = None if relative_width is None else StopRule(relative_width)
        work = PythonSimulator(simulator, self._columns)
        reason = drive(self, work, max_runs, rule, batch, as_executor(executor), progress)
        doubts = []
        if rule is not None and reason == "max_runs":
            doubts.append(
                f"The study used its {max_runs} runs before its stop rule held. Raise max_runs."
            )
        result = self._know().result(reason, doubts)
        self._note_step()
        warn(result.warnings)
        return result

    def close(self) -> None:
        """Let another process write to the journal."""
        self._journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        runs = self._runs()
        return (
            f"Study({len(runs)} runs, {sum(run.failed for run in runs)} failed, "
            f"{len(self._pending())} pending)"
        )

    def _catch_up(self) -> None:
        """Look at the journal. Runs may end at any moment, but a decision rests on one view."""
        self._entries = list(self._journal.entries)

    def _runs(self) -> list[Run]:
        return [*self._table, *journal_runs(self._entries, self._columns.modelled, self._table)]

    def _pending(self) -> list[Entry]:
        return [entry for entry in self._entries if entry.outcome is None]

    def _is_designing(self, pending: int = 0) -> bool:
        """Whether the first design is still short of points, or too few of them have ended."""
        good = sum(not run.failed for run in self._runs())
        return good + pending < self._region.first_design or good < self._region.first_design // 2

    def _know(self) -> Snapshot:
        runs = self._runs()
        if self._snapshot is None or len(self._snapshot.runs) != len(runs):
            good = sum(not run.failed for run in runs)
            if good < 3:
                raise InputError(
                    f"Too few runs: the study has {good} good ones, and needs at least 3. "
                    "Tell more."
                )
            earlier = [
                n for setup, n in self._journal.steps if setup == self._setup and n < len(runs)
            ]
            warm = self._journal.steps[self._setup, max(earlier)]["fit"] if earlier else None
            self._snapshot = Snapshot.of(
                runs, self._inputs, self._columns.specs, self._options, warm
            )
        return self._snapshot

    def _note_step(self) -> None:
        known = self._know()
        step = {"risk": list(known.step[1:]), "fit": known.warm_start}
        if self._journal.steps.get((self._setup, known.step.runs)) != step:
            self._journal.note_step(self._setup, known.step.runs, step)

    def _probes(self, *, finished: bool) -> list[int]:
        """Return the place of each probe among the runs."""
        entries = (e for e in self._entries if e.purpose == "probe" and (e.outcome or not finished))
        offset = len(self._runs()) + len(self._pending()) - len(self._entries)
        return [offset + entry.id for entry in entries]

    def _may_stop(self, rule: StopRule | None) -> bool:
        if rule is None or self._is_designing() or not self._know().saw_both_sides:
            return False
        return rule.holds(self.history, self._probes(finished=True))

    def _ask(self, count: int, rule: StopRule | None) -> list[Entry]:
        waiting = [entry for entry in self._unclaimed if entry in self._pending()]
        old, self._unclaimed = waiting[:count], waiting[count:]
        if len(old) == count:
            return old
        purposes, points = self._choose(count - len(old), rule)
        if set(purposes) != {"design"}:
            self._note_step()
        new = self._journal.add(purposes, points.tolist())
        self._catch_up()
        return old + new

    def _choose(self, count: int, rule: StopRule | None) -> tuple[list[str], Tensor]:
        """Return new points and their purposes, and record nothing."""
        bounds, tried = self._region.bounds, self.X
        pending = bounds.new_tensor([entry.inputs for entry in self._pending()]).view(
            -1, bounds.shape[1]
        )
        designed = sum(self._is_designing(len(pending) + at) for at in range(count))
        places = range(len(tried) + len(pending) + designed, len(tried) + len(pending) + count)
        designed += sum(map(self._region.explores_at, places))
        points = self._region.design(torch.cat([tried, pending]), designed)
        if designed == count:
            return ["design"] * count, points
        known = self._know()
        device = known.integrator.problem.device
        crashed = tried[[run.failed for run in self._runs()]]
        random = RandomStream(self._seed, f"choice after {len(tried)} and {len(pending)}", device)
        chooser = Chooser(
            known.integrator if self._aim is None else self._aim.narrowed(known.integrator),
            known.step.mean,
            bounds.to(device),
            tried.to(device),
            crashed.to(device),
            known.crashes,
            random,
        )
        probes = (
            0
            if rule is None
            else min(
                rule.probes_wanted(self.history, self._probes(finished=False)), count - designed
            )
        )
        learned = count - designed - probes
        points, pending = points.to(device), pending.to(device)
        if probes:
            points = torch.cat([points, chooser.probe(torch.cat([pending, points]), probes)])
        if learned:
            points = torch.cat(
                [points, chooser.learn(self._strategy, torch.cat([pending, points]), learned)]
            )
        return ["design"] * designed + ["probe"] * probes + ["learn"] * learned, points.cpu()
