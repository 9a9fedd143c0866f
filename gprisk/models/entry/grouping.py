"""`fit(by=)`: parting the runs by their labels, and fitting each group."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gprisk.errors import InputError, way_out
from gprisk.models.discovery.studies import Discovery
from gprisk.models.entry.grouped import GroupedProcess
from gprisk.models.piecewise.model import PiecewiseProcess
from gprisk.models.process.batches import can_be_cut, cut
from gprisk.models.process.checks import check_finite
from gprisk.models.process.fitting import Observed
from gprisk.models.process.model import StudentProcess
from gprisk.numerics.frames import columns_of
from gprisk.numerics.progress import reported
from gprisk.numerics.remote import mapped, workers_of
from gprisk.studies import shown_labels

MOST_RUNS_IN_A_BATCH = 200
"""Groups of one size are fitted together up to this size, above which a batch gains little."""

Prepare = Callable[[Any, Any, Mapping[str, Any]], tuple[Observed, Discovery]]
FitRows = Callable[[Tensor], StudentProcess]
"""Fits the runs at these rows of the table: `n` for one group, or `groups x n` for a batch."""


def fit_groups(
    X: Any, Y: Any, by: Any, options: Mapping[str, Any], prepare: Prepare, fit: Callable[..., Any]
) -> GroupedProcess:
    """Return the model of each group. `prepare` checks the arguments of `fit` on all the runs."""
    X, Y, labels = _labelled(X, Y, by)
    runs, discovery = prepare(X, Y, options)
    if runs.X.dim() > 2 or len(labels) != len(runs.X):
        raise InputError(
            f"by has {len(labels):,} labels, and X has the shape {tuple(runs.X.shape)}. Give X as "
            "(n, inputs), with one label for each run."
        )
    fitter, members = discovery.fitter, defaultdict(list)
    for row, label in enumerate(labels):
        members[label].append(row)
    shared = {
        **options,
        "input_names": fitter.input_names,
        "output_names": fitter.output_names,
        "categories": {x.column: x.labels for x in fitter.categories.each} or None,
        "progress": None,
    }

    executor, flat = shared.pop("executor"), fitter.flat

    def fit_rows(rows: Tensor, executor: Any = None) -> StudentProcess:
        own = runs.rows(rows := rows.to(runs.X.device))
        if not own.X.isfinite().all():  # the message is to name the row of the whole table
            check_finite("X", torch.zeros_like(runs.X).index_put_((rows,), own.X))
        noise = {} if own.variances is None else {"noise": own.variances.sqrt()}
        return fit(own.X, own.Y[..., 0] if flat else own.Y, executor=executor, **shared | noise)

    # In a batch, a NaN would fail its whole group, and the groups would share their levels.
    is_whole = (runs.X.isfinite().all(-1) & runs.Y.isfinite().all(-1)).cpu().numpy()
    may_join = is_whole & (fitter.kernel is None and not fitter.categories)
    found: dict[Hashable, StudentProcess | str] = {}
    batches = list(_batches(members, may_join))
    with (
        reported("Fitting the groups", options["progress"]) as report,
        workers_of(executor, runs.X.device) as workers,
    ):
        report(0, len(members))
        # A worker takes a lone group whole, and a batch shares out its own chunks.
        lone = mapped(
            lambda x: [*_fitted(x, fit_rows)], (x for x in batches if len(x) == 1), workers
        )
        together = (_fitted(x, partial(fit_rows, executor=executor)) for x in batches if len(x) > 1)
        for label, result in chain.from_iterable(chain(lone, together)):
            found[label] = result
            report(len(found), len(members))
    faults = {label: x for label in members if isinstance(x := found[label], str)}
    if len(faults) == len(members):
        label, fault = next(iter(faults.items()))
        raise InputError(f"by: no group can be fitted. In {shown_labels([label])}: {fault}")
    models = {label: x for label in members if not isinstance(x := found[label], str)}
    return GroupedProcess(tuple(members), faults, models)


def _batches(
    members: Mapping[Hashable, list[int]], may_join: np.ndarray
) -> Iterator[dict[Hashable, Tensor]]:
    """Yield the rows of the groups that can be fitted together, by their labels."""
    by_size: dict[int, dict[Hashable, Tensor]] = defaultdict(dict)
    for label, rows in members.items():
        if len(rows) <= MOST_RUNS_IN_A_BATCH and may_join[rows].all():
            by_size[len(rows)][label] = torch.tensor(rows)
        else:
            yield {label: torch.tensor(rows)}
    yield from by_size.values()


def _fitted(
    batch: Mapping[Hashable, Tensor], fit_rows: FitRows
) -> Iterator[tuple[Hashable, StudentProcess | str]]:
    """Yield each group's model, or its fault. One that fails in a batch is tried alone."""
    whole = None
    with suppress(InputError):
        whole = fit_rows(torch.stack(list(batch.values()))) if len(batch) > 1 else None
    for at, (label, rows) in enumerate(batch.items()):
        if whole is not None and can_be_cut(whole) and not whole.failed[at]:
            yield label, whole.part(at) if isinstance(whole, PiecewiseProcess) else cut(whole, at)
            continue
        try:
            yield label, fit_rows(rows)
        except InputError as error:
            yield label, str(error)


def _labelled(X: Any, Y: Any, by: Any) -> tuple[Any, Any, list[Hashable]]:
    """Return X and Y without any columns that `by` names, and each run's label."""
    frames = columns_of(X), columns_of(Y)
    columns = (frames[1] or {}) | (frames[0] or {})
    names = _names_in(by, columns)
    if not names:
        return X, Y, _labels(list((columns_of(by) or {"": by}).values()))
    for name in (name for name in names if name not in columns):
        advice = way_out(name, columns) if columns else "Give a label for each run, or a frame."
        raise InputError(f'by: X has no column "{name}". {advice}')
    X, Y = (
        data if own is None else {name: x for name, x in own.items() if name not in names}
        for data, own in zip((X, Y), frames, strict=True)
    )
    if any(isinstance(data, dict) and not data for data in (X, Y)):
        raise InputError("by: its columns are all that X or Y has. Add the inputs and the outputs.")
    return X, Y, _labels([columns[name] for name in names])


def _names_in(by: Any, columns: Mapping[str, Any]) -> list[str]:
    """Return the names of columns that `by` is, or none if it holds the labels themselves.

    Labels repeat, and names do not. That tells them apart even if a label is a column's name too.
    """
    if isinstance(by, str):
        return [by]
    is_text = isinstance(by, list | tuple) and all(isinstance(name, str) for name in by)
    return list(by) if is_text and len(set(by)) == len(by) <= len(columns) else []


def _labels(columns: Sequence[Any]) -> list[Hashable]:
    """Return each run's label in one column, or the tuple of its labels in several."""
    try:
        each = list(map(_cells, columns))
        labels = each[0] if len(each) == 1 else list(zip(*each, strict=True))
        set(labels)
    except (TypeError, ValueError):
        raise InputError(
            "by is not a column of labels. Give a text or a number for each run, or the name of a "
            "data frame's column."
        ) from None
    for own in each:
        if missing := [x for x in set(own) if x is None or (x != x) is not False]:
            row = next(at for at, x in enumerate(own) if any(x is gap for gap in missing))
            raise InputError(f"by: row {row + 1} has no label. Name its group, or leave it out.")
    return labels


def _cells(column: Any) -> list[Any]:
    """Return a column's values as Python's own, where it has such."""
    if isinstance(column, np.ndarray):
        column = column[:, 0] if column.shape[1:] == (1,) else column
        if column.dtype.kind == "M":  # finer dates would become whole numbers
            column = column.astype("datetime64[us]")
    cells = column.tolist() if hasattr(column, "tolist") else column
    return [x.item() if isinstance(x, np.generic) else x for x in cells]
