"""A study's runs: those of its table and those of its journal, each of them once."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, TypeVar

from gprisk.study.campaign.entries import Entry, Outcome
from gprisk.study.campaign.journal import Journal
from gprisk.study.tables.runs import Run

NEAR, ROUNDED = 1e-3, 1e-5
"""A spreadsheet may have rounded an exported number. It is still taken for the same if it is off by
less than the first share of its column's range, plus the second share of itself."""


@dataclass(frozen=True)
class JournalRun(Run):
    """A run that the journal holds. It has NaN for an output that it never measured, too."""

    unmeasured: frozenset[int] = frozenset()  # the places of such outputs
    kept: Mapping[str, float] = field(default_factory=dict)  # all that it gave, by name

    @property
    def failed(self) -> bool:
        return any(math.isnan(y) and at not in self.unmeasured for at, y in enumerate(self.outputs))


AnyRun = TypeVar("AnyRun", bound=Run)


class Derive(Protocol):
    """Works out a run's outputs from its inputs and from the outputs that were `measured`."""

    @property
    def measured(self) -> Sequence[str]: ...

    @property
    def needs(self) -> Sequence[Sequence[str]]:
        """For each output, the measured ones on which it rests."""

    def __call__(
        self, point: Sequence[float], readings: Mapping[str, float]
    ) -> tuple[tuple[float, ...], str]:
        """Return the outputs, and a message if one has no value although its operands have."""


class Joined(NamedTuple):
    runs: list[Run]  # the table's first
    stale: list[int]  # the places of the table's rows that are copies of runs set aside
    unrelated: list[Run]  # the journal's runs that measured none of the outputs


def is_complete(run: Run) -> bool:
    """Whether a run has a value for every output."""
    return not any(map(math.isnan, run.outputs))


def unmeasured_in(run: Run) -> frozenset[int]:
    return run.unmeasured if isinstance(run, JournalRun) else frozenset()


def derived_run(run: AnyRun, derive: Derive) -> AnyRun:
    """Return a run that has the measured outputs, with those that follow from them instead."""
    readings = dict(zip(derive.measured, run.outputs, strict=True))
    outputs, fault = derive(run.inputs, readings)
    told: dict[str, Any] = {"outputs": outputs, "readings": readings}
    if unread := {derive.measured[at] for at in unmeasured_in(run)}:
        told["unmeasured"] = frozenset(at for at, x in enumerate(derive.needs) if unread & {*x})
    return replace(run, message=run.message or fault, **told)


def joined_runs(
    table: Sequence[Run],
    entries: Sequence[Entry],
    outputs: Sequence[str],
    derive: Derive | None = None,
    exact: Collection[int] = (),
) -> Joined:
    """Return the table's runs, and then the journal's finished ones that are not among those.

    A copy of a run has the same measured outputs, and just the same inputs at the places `exact`.
    """
    if derive is not None:
        measured = [replace(x, outputs=tuple(x.readings.values()), message="") for x in table]
        runs, stale, unrelated = joined_runs(measured, entries, derive.measured, None, exact)
        runs, unrelated = ([derived_run(x, derive) for x in each] for each in (runs, unrelated))
        return Joined(runs, stale, unrelated)
    finished = [entry for entry in entries if entry.outcome and entry.purpose != "control"]
    by_id = {entry.id: entry for entry in finished}
    recorded = dict(zip(by_id, _as_runs(finished, outputs), strict=True))
    twins = _Twins(table, recorded, by_id, exact).by_row if table and finished else {}
    found = Joined([], [], [])
    for at, row in enumerate(table):
        if at not in twins:
            found.runs.append(row)
        elif by_id[twins[at]].counts:
            found.runs.append(_merged(row, recorded[twins[at]], by_id[twins[at]]))
        else:
            found.stale.append(at)
    copied = set(twins.values())
    for id, run in recorded.items():
        if by_id[id].counts and id not in copied:
            is_unrelated = 0 < len(run.unmeasured) == len(outputs)
            (found.unrelated if is_unrelated else found.runs).append(run)
    return found


def runs_of(
    journal: Journal,
    entries: Sequence[Entry],
    table: Sequence[Run],
    outputs: Sequence[str],
    derive: Derive | None,
) -> Joined:
    """Return `joined_runs` for these entries of a journal, whose labels no rounding can alter."""
    exact = [at for at, name in enumerate(journal.names) if name in journal.labels]
    return joined_runs(table, entries, outputs, derive, exact)


def _as_runs(finished: Sequence[Entry], outputs: Sequence[str]) -> Iterator[JournalRun]:
    """Yield each entry as a run with these outputs.

    An output that a run does not name was never measured, unless the run gave nothing at all, or
    the same simulator has named it in other runs: then it is missing.
    """
    ends = [entry.outcome for entry in finished if entry.outcome]
    values = [values_of(end, outputs) for end in ends]
    named: dict[int | None, set[int]] = defaultdict(set)
    for end, row in zip(ends, values, strict=True):
        if end.simulator is not None:
            named[end.simulator].update(at for at, y in enumerate(row) if y is not None)
    for entry, end, row in zip(finished, ends, values, strict=True):
        unnamed = {at for at, y in enumerate(row) if y is None} - named[end.simulator]
        yield JournalRun(
            entry.inputs,
            tuple(y if y is not None and math.isfinite(y) else math.nan for y in row),
            f"run {entry.id}",
            end.message,
            entry=entry.id,
            unmeasured=frozenset(unnamed if end.value_count or not end.message else ()),
            kept=end.outputs,
        )


def values_of(end: Outcome, outputs: Sequence[str]) -> list[float | None]:
    """Return a run's value for each output, found in any letter case; None if it names none."""
    held = {name.casefold(): y for name, y in end.outputs.items()} | end.outputs
    return [held.get(name, held.get(name.casefold())) for name in outputs]


def _merged(row: Run, run: JournalRun, entry: Entry) -> JournalRun:
    """Return the one run that a row and an entry stand for. The row may have been corrected."""
    if entry.purpose == "retry" and row.failed:
        return run
    unmeasured = frozenset(at for at in run.unmeasured if math.isnan(row.outputs[at]))
    told = {"inputs": row.inputs, "outputs": row.outputs, "source": row.source, "group": row.group}
    return replace(run, unmeasured=unmeasured, **told)  # type: ignore[arg-type]


class _Twins:
    """Pairs rows of a table with the journal's runs of which they are copies, one to one.

    `by_row` maps a row's place to the id of its entry.
    """

    def __init__(
        self,
        table: Sequence[Run],
        runs: Mapping[int, Run],
        entries: Mapping[int, Entry],
        exact: Collection[int],
    ) -> None:
        self.runs, self.entries, self.exact = runs, entries, exact
        columns = list(zip(*(x.inputs + x.outputs for x in [*table, *runs.values()]), strict=True))
        known = ([x for x in column if not math.isnan(x)] for column in columns)
        self.slack = [NEAR * (max(column) - min(column)) if column else 0.0 for column in known]
        key = max(range(len(table[0].inputs)), key=lambda at: len(set(columns[at])))
        ids = sorted(runs, key=lambda id: runs[id].inputs[key])
        keys, pairs = [runs[id].inputs[key] for id in ids], []
        for at, row in enumerate(table):
            x, reach = row.inputs[key], self.slack[key] + ROUNDED * abs(row.inputs[key])
            for id in ids[bisect_left(keys, x - reach) : bisect_right(keys, x + reach)]:
                if (rank := self._rank(row, id)) is not None:
                    pairs.append((rank, at, id))
        self.by_row: dict[int, int] = {}
        taken = set()
        for _, at, id in sorted(pairs):
            if at not in self.by_row and id not in taken:
                self.by_row[at] = id
                taken.add(id)

    def _rank(self, row: Run, id: int) -> tuple[bool, bool, float] | None:
        """Return how likely a copy the row is, the lower the likelier; or None if it is none."""
        run, entry, count = self.runs[id], self.entries[id], len(row.inputs)
        pairs = zip(row.inputs + row.outputs, run.inputs + run.outputs, self.slack, strict=True)
        gaps = [_gap(*each) for each in pairs]
        if max(gaps[:count]) > 1 or any(row.inputs[at] != run.inputs[at] for at in self.exact):
            return None
        # With other outputs, inputs that agree to five digits are those of a corrected row.
        agrees = max(gaps[count:], default=0) <= 1
        may_differ = entry.counts and entry.purpose != "repeat"
        is_same_point = all(
            math.isclose(a, b, rel_tol=10 * ROUNDED)
            for a, b in zip(row.inputs, run.inputs, strict=True)
        )
        if not (agrees or (may_differ and is_same_point)):
            return None
        return not agrees, not entry.counts, sum(min(gap, 1) for gap in gaps)


def _gap(one: float, other: float, slack: float) -> float:
    """Return the distance of two numbers, of which 1 is the most that rounding explains."""
    if math.isnan(one) or math.isnan(other):
        return 0.0 if math.isnan(one) == math.isnan(other) else math.inf
    return abs(one - other) / (slack + ROUNDED * abs(one) + 1e-300)
