"""The columns of a study's runs: its inputs, and then the settings of any corners."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from gprisk.errors import InputError, way_out
from gprisk.inputs import Inputs
from gprisk.inputs.corners import Corners
from gprisk.inputs.joint import points_of
from gprisk.labels import Labels
from gprisk.models.categories.reading import named_categories
from gprisk.models.process.checks import check_finite
from gprisk.numerics.linalg import concatenate


@dataclass(frozen=True)
class RunColumns:
    """`labels` are those of all the text columns. Tables and journals may add to them."""

    inputs: Inputs
    corners: Corners | None
    labels: Labels

    @classmethod
    def of(cls, inputs: Inputs, corners: Any, labels: Labels | None = None) -> Self:
        checked = Corners.of(corners, inputs.names)
        own = Labels({**inputs.labels, **(checked.labels if checked else {})})
        return cls(inputs, checked, own if labels is None else labels)

    @property
    def settings(self) -> list[str]:
        return list(self.corners.settings) if self.corners else []

    @property
    def names(self) -> list[str]:
        return self.inputs.names + self.settings

    def categories(self, named: Any = None) -> dict[str, tuple[str, ...] | None]:
        """Return the `categories` of `fit`: all text, and those `named` or else the choices."""
        names = self.names
        if named is None:
            named = [name for name, role in self.inputs.roles.items() if role == "category"]
        found = named_categories("categories", named, names, len(names), self.labels)
        return {names[each.column]: each.labels for each in found.each}

    def told(self, X: Any) -> Tensor:
        """Check a user's runs, and return them as `n x columns`."""
        labels, count = Labels(self.labels), len(self.names)
        points = points_of(self.inputs, X, labels, self.settings).detach().cpu()
        is_column = points.dim() < 2 and count == 1
        points = points.reshape(-1, 1) if is_column else torch.atleast_2d(points)
        if points.shape[1:] != (count,):
            after = f", and then {', '.join(self.settings)}" if self.settings else ""
            raise InputError(
                f"X has the shape {tuple(points.shape)}. Give {len(self.inputs.names)} inputs for "
                f"each run{after}."
            )
        check_finite("X", points)
        for name, known in self.labels.items():
            for code in set(points[:, self.names.index(name)].tolist()) - {*range(len(known))}:
                given = (*labels[name][len(known) :], code)[0]
                raise InputError(
                    f'X: "{name}" is {given!r}, which is none of its labels nor the place of one. '
                    f"{way_out(given, known)}"
                )
        return points

    @property
    def corner_count(self) -> int:
        """The number of corners. A study without any has one, with no settings."""
        return len(self.corners.names) if self.corners else 1

    def at(self, parts: Tensor, corners: Tensor) -> Tensor:
        """Return the runs of `... x D` parts at the corners with these places, `...`."""
        settings = parts.new_tensor(self.corners.values if self.corners else [[]])
        return concatenate([parts, settings[corners]], -1)

    def in_turn(self, parts: Tensor) -> Tensor:
        """Return the runs of `m x D` parts, which take the corners in turn."""
        return self.at(parts, torch.arange(len(parts), device=parts.device) % self.corner_count)


def categories_of(
    inputs: Inputs, corners: Any, labels: Labels
) -> dict[str, tuple[str, ...] | None]:
    """Return the `categories` of `fit` for the runs of a study."""
    return RunColumns.of(inputs, corners, labels).categories()
