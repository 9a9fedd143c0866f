"""A study's runs, finished and pending, and the names under which their outputs are kept."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.numerics.arguments import as_tensor, column_names, find_column
from gprisk.risk.events.combinations import Specs, each_spec, map_specs
from gprisk.study.campaign.entries import Entry, Outcome, Purpose
from gprisk.study.campaign.journal import Journal
from gprisk.study.campaign.outages import can_be_run
from gprisk.study.campaign.runs import Derive, JournalRun, is_complete, runs_of
from gprisk.study.tables.runs import Run


class Columns:
    """Which of a simulator's outputs are modelled. Those without names are "0", "1" and so on."""

    def __init__(self, specs: Specs, names: Sequence[str] | None) -> None:
        outputs = [spec.output for spec in each_spec(specs)]
        named = [output for output in outputs if isinstance(output, str)]
        self.given = names is not None
        self.names = list(names) if names is not None else list(dict.fromkeys(named)) or None
        self.only_one = None in outputs
        keys = [self._key(output) for output in outputs]
        self.modelled = sorted(set(keys), key=self.names.index if self.names else int)
        self.specs = map_specs(lambda spec: spec.on(self._key(spec.output)), specs)

    def outcomes(self, Y: Any, count: int) -> list[Outcome]:
        """Return the outcomes of `count` runs, whose outputs are Y. NaN marks a failed run."""
        held = column_names(Y) if self.names and not self.given and hasattr(Y, "keys") else None
        names = list(held) if held and set(self.modelled) <= set(held) else self.names
        values = as_tensor(Y, "Y", names=names)
        if values.dim() < 2:
            values = values.reshape(1, -1) if count == 1 else values.reshape(-1, 1)
        width = values.shape[-1]
        fits = width == len(names) if names else width > int(self.modelled[-1])
        if values.dim() != 2 or len(values) != count or not fits or (self.only_one and width > 1):
            raise InputError(
                f"Y has the shape {tuple(values.shape)}, for {count} runs and specs on the outputs "
                f"{', '.join(self.modelled)}. Give a row for each run and a column for each "
                "output. With several, each Spec needs output=, and output_names in fit_options "
                "names them."
            )
        rows = [
            dict(zip(names or map(str, range(width)), row, strict=True)) for row in values.tolist()
        ]
        return [Outcome(row, self._complaint(row)) for row in rows]

    def _complaint(self, row: dict[str, float]) -> str:
        """Return the message that names the modelled outputs that are not finite, or ""."""
        return "; ".join(
            f"output {k} is {row[k]}" for k in self.modelled if not math.isfinite(row[k])
        )

    def _key(self, output: int | str | None) -> str:
        if self.names is None:
            return str(find_column("Spec: output", output or 0, None, 2**31))
        return self.names[find_column("Spec: output", output or 0, self.names, len(self.names))]


class RunStore:
    """The runs of a `table`, which come first and never change, and those of a journal.

    A run may end at any moment, on another thread. So that a decision rests on one view, the store
    shows the journal as it stood at the last `catch_up`, or at the last change made through it.
    If some modelled outputs are derived, `derive` works them out as the journal is read.
    """

    def __init__(
        self,
        journal: Journal,
        columns: Columns,
        table: Sequence[Run] = (),
        derive: Derive | None = None,
    ) -> None:
        self.journal, self.columns, self.table, self.derive = journal, columns, table, derive
        self.catch_up()
        self.abandoned = self.pending
        """Points that were asked before a restart, and never told. They are handed out first."""

    def catch_up(self) -> None:
        """Take in the runs that have ended since the last call."""
        entries = self.journal.entries
        self.runs = runs_of(
            self.journal, entries, self.table, self.columns.modelled, self.derive
        ).runs
        counted = (entry for entry in entries if entry.counts)
        self.entries = [x for x in counted if x.outcome or can_be_run(self.journal, x.inputs)]
        self.pending = [entry for entry in self.entries if entry.outcome is None]

    @property
    def good_count(self) -> int:
        """The number of finished runs that have a value for every modelled output."""
        return sum(map(is_complete, self.runs))

    @property
    def X(self) -> Tensor:
        """The finished runs' inputs, `n x D`."""
        return self._tensor([run.inputs for run in self.runs])

    @property
    def X_pending(self) -> Tensor:
        return self._tensor([entry.inputs for entry in self.pending])

    @property
    def Y(self) -> Tensor:
        """All their outputs, modelled or not, `n x outputs`. A missing one is NaN."""
        held = [run.kept if isinstance(run, JournalRun) else {} for run in self.runs]
        names = self.columns.names or max(map(list, held), key=len, default=[]) or ["0"]
        rows = (
            {**kept, **dict(zip(self.columns.modelled, run.outputs, strict=True))}
            for run, kept in zip(self.runs, held, strict=True)
        )
        values = [[row.get(name, math.nan) for name in names] for row in rows]
        return torch.tensor(values, dtype=torch.float64).view(-1, len(names))

    def probes(self, *, finished: bool) -> list[int]:
        """Return each probe's place among the runs; if `finished`, only of those that ended."""
        first = len(self.runs) + len(self.pending) - len(self.entries) + 1
        return [
            place
            for place, entry in enumerate(self.entries, first)
            if entry.purpose == "probe" and (entry.outcome or not finished)
        ]

    def claim(self) -> None:
        """Become the journal's writer. Whatever is pending now counts as abandoned."""
        self.journal.claim()
        self.catch_up()
        self.abandoned = self.pending

    def take_abandoned(self, count: int) -> list[Entry]:
        """Return up to `count` abandoned points, and remove them from `abandoned`."""
        ids = {entry.id for entry in self.abandoned}
        waiting = [entry for entry in self.pending if entry.id in ids]
        self.abandoned = waiting[count:]
        return waiting[:count]

    def add(self, purposes: Sequence[Purpose], points: Tensor) -> list[Entry]:
        """Record `q x D` points as pending."""
        listed, rows = {run.inputs for run in self.table}, points.tolist()
        named: list[Purpose] = [
            "repeat" if tuple(row) in listed else purpose
            for purpose, row in zip(purposes, rows, strict=True)
        ]
        new = self.journal.add(named, rows)
        self.catch_up()
        return new

    def tell(
        self, points: Tensor, Y: Any, same: Callable[[Sequence[float], Sequence[float]], bool]
    ) -> None:
        """Record finished runs. One that is the `same` as a pending point takes its place."""
        unasked = []
        for point, outcome in zip(
            points.tolist(), self.columns.outcomes(Y, len(points)), strict=True
        ):
            asked = next((entry for entry in self.pending if same(entry.inputs, point)), None)
            if asked is None:
                unasked.append((point, outcome))
            else:
                self.journal.finish(replace(asked, inputs=tuple(point), outcome=outcome, starts=0))
                self.catch_up()
        if unasked:
            self.journal.add(["told" for _ in unasked], *zip(*unasked, strict=True))
            self.catch_up()

    def _tensor(self, points: Sequence[Sequence[float]]) -> Tensor:
        return torch.tensor(points, dtype=torch.float64).view(-1, len(self.journal.names))
