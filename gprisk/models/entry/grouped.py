"""The model of groups of runs: one Student process for each, under its label."""

import tempfile
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.core.marginals import Marginals
from gprisk.models.core.validation import Validation
from gprisk.models.process.model import StudentProcess
from gprisk.models.process.storage import write
from gprisk.studies import Places, plain_label, shown_labels


@dataclass(frozen=True, repr=False, eq=False)
class GroupMarginals:
    """Each group's `Marginals`. Results are `groups x m` or `groups x m x outputs`.

    A group that could not be fitted has NaN. An argument holds for every group.
    """

    _each: Sequence[Marginals | None]

    @property
    def mean(self) -> Tensor:
        return self._stacked(lambda own: own.mean)

    @property
    def median(self) -> Tensor:
        return self._stacked(lambda own: own.median)

    @property
    def variance(self) -> Tensor:
        return self._stacked(lambda own: own.variance)

    def cdf(self, value: Any) -> Tensor:
        return self._stacked(lambda own: own.cdf(value))

    def icdf(self, probability: Any) -> Tensor:
        return self._stacked(lambda own: own.icdf(probability))

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        ends = self._stacked(lambda own: torch.stack(own.interval(level)))
        return ends[:, 0], ends[:, 1]

    def __repr__(self) -> str:
        return f"GroupMarginals(shape={tuple(self.mean.shape)})"

    def _stacked(self, figure: Callable[[Marginals], Tensor]) -> Tensor:
        found = [None if own is None else figure(own) for own in self._each]
        blank = torch.full_like(next(x for x in found if x is not None), torch.nan)
        return torch.stack([blank if x is None else x for x in found])


@dataclass(frozen=True, repr=False, eq=False)
class GroupedProcess:
    """What `fit` returns with `by`: a batch of studies whose numbers of runs may differ.

    `failure_risk` takes it whole. `model[label]` is one group's `StudentProcess`, for any analysis.

    Attributes:
        labels: The groups' labels, in the order of their first runs.
        faults: Why a group could not be fitted, by its label.
    """

    labels: tuple[Hashable, ...]
    faults: Mapping[Hashable, str]
    _models: Mapping[Hashable, StudentProcess]

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size([len(self.labels)])

    @property
    def failed(self) -> Tensor:
        """Whether each group could not be fitted, with the shape `groups`."""
        marks = [label in self.faults for label in self.labels]
        return torch.tensor(marks, device=self._first.train_X.device)

    @property
    def input_names(self) -> tuple[str, ...] | None:
        return self._first.input_names

    @property
    def output_names(self) -> tuple[str, ...] | None:
        return self._first.output_names

    def __getitem__(self, key: Any) -> StudentProcess:
        """Return a group's model by its label, or by its position unless the labels are numbers."""
        label = self.labels[self._places.of(key)]
        if label in self.faults:
            raise InputError(f"Group {shown_labels([label])} has no model. {self.faults[label]}")
        return self._models[label]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.labels)

    def __len__(self) -> int:
        return len(self.labels)

    def predict(self, X: Any, *, noise: bool = False) -> GroupMarginals:
        """Return the distribution of each group's response at every row of X."""
        found = {label: own.predict(X, noise=noise) for label, own in self._models.items()}
        return GroupMarginals([found.get(label) for label in self.labels])

    def validate(self) -> dict[Hashable, Validation]:
        """Return each fitted group's leave-one-out checks, by its label."""
        return {label: own.validate() for label, own in self._models.items()}

    def describe(self) -> dict[Hashable, list[dict[str, Any]]]:
        """Return each fitted group's description, by its label."""
        return {label: own.describe() for label, own in self._models.items()}

    def to(self, device: torch.device | str) -> Self:
        """Move every group's model to a device, in place."""
        for own in self._models.values():
            own.to(device)
        return self

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file for `gprisk.load`. A label that JSON lacks, such as a date, becomes text.

        Its header has "groups", a label and any fault for each. The array "groups/k" holds the
        bytes of the file of group k's model.
        """
        files = {}
        with tempfile.TemporaryDirectory() as folder:
            for at, label in enumerate(self.labels):
                if label in self._models:
                    self._models[label].save(own := Path(folder, "model"))
                    files[f"groups/{at}"] = torch.from_numpy(np.fromfile(own, np.uint8))
        groups = [{"label": plain_label(x), "fault": self.faults.get(x)} for x in self.labels]
        write(path, {"groups": groups}, files)

    def __repr__(self) -> str:
        failed = f"; not fitted: {shown_labels(list(self.faults))}" if self.faults else ""
        groups = f"{len(self):,} {'group' if len(self) == 1 else 'groups'}"
        names = self._first.extra_repr().partition(", ")[2]  # all but its number of runs
        return f"GroupedProcess({groups}: {shown_labels(self.labels)}{failed}; {names})"

    @cached_property
    def _places(self) -> Places:
        return Places(self.labels)

    @property
    def _first(self) -> StudentProcess:
        return next(iter(self._models.values()))


def check_not_grouped(model: Any) -> None:
    """Refuse the model of groups where only one study's will do."""
    if isinstance(model, GroupedProcess):
        raise InputError("model: this takes one study. Choose a group with model[label].")


def loaded_groups(
    groups: Sequence[Mapping[str, Any]],
    files: Mapping[str, Tensor],
    load: Callable[[Path], StudentProcess],
) -> GroupedProcess:
    """Undo `GroupedProcess.save`, given the function that opens one group's file."""
    labels = tuple(tuple(x) if isinstance(x := own["label"], list) else x for own in groups)
    faults, models = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        for at, (label, group) in enumerate(zip(labels, groups, strict=True)):
            if group["fault"] is not None:
                faults[label] = group["fault"]
                continue
            files[f"groups/{at}"].numpy().tofile(own := Path(folder, f"group {at + 1}"))
            try:
                models[label] = load(own)
            except InputError as error:
                raise InputError(str(error).replace(str(own), own.name)) from None
    return GroupedProcess(labels, faults, models)
