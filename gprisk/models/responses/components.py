"""A prediction as a list of Student components, whose weights may differ from point to point."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gprisk.models.core.field import Field
from gprisk.models.core.marginals import Marginals
from gprisk.models.core.warps import OutputScale
from gprisk.numerics.linalg import concatenate
from gprisk.numerics.student import Dof

OPEN = (-math.inf, math.inf)
"""The floor and the ceiling of an output that has neither."""


class Components(NamedTuple):
    """C latent Student distributions at each of m points, each with its own map to the output."""

    location: Tensor  # ... x C x m
    squared_scale: Tensor  # ... x C x m
    weights: Tensor  # ... x C x m
    constants: Tensor  # ... x C x 12: ν, the four parts of `OutputScale`, a floor and a ceiling

    @classmethod
    def of(cls, field: Field, dof: Dof, location: Tensor, squared_scale: Tensor) -> Self:
        """Return the draws of a field, `... x outputs x draws x m`, given their moments."""
        scale, weights = field.scale, field.weights[..., None]
        ones = torch.ones_like(weights)
        warp, kink = scale.warp, scale.kink
        if warp is None:
            warp = concatenate([scale.centre - scale.unit, scale.unit, ones], -1)
        if kink is None:
            kink = torch.cat([0 * ones, 0 * ones, ones, ones], -1)
        dofs = ones * (dof[..., None] if isinstance(dof, Tensor) else dof)
        constants = concatenate(
            [dofs, scale.centre, scale.unit, warp, kink, ones * ones.new_tensor(OPEN)], -1
        )
        location, squared_scale, weights = torch.broadcast_tensors(location, squared_scale, weights)
        return cls(location, squared_scale, weights, constants)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return all the components of several predictions at the same points."""
        return cls(*(concatenate(list(same), -2) for same in zip(*parts, strict=True)))

    @classmethod
    def stacked(cls, outputs: Sequence[Self]) -> Self:
        """Return the components of several outputs as one, `... x outputs x C x m`."""
        count = max(each.location.shape[-2] for each in outputs)
        padded = zip(*(each.padded(count) for each in outputs), strict=True)
        return cls(*(concatenate([x[..., None, :, :] for x in same], -3) for same in padded))

    def of_first_output(self) -> Self:
        return type(self)(*(tensor[..., 0, :, :] for tensor in self))

    def within(self, least: float | None, most: float | None) -> Self:
        """Return the components of an output that is held above a floor, or below a ceiling."""
        ends = [open if end is None else end for end, open in zip((least, most), OPEN, strict=True)]
        constants = concatenate([self.constants[..., :-2], self.constants.new_tensor([ends])], -1)
        return self._replace(constants=constants)

    def weighted(self, probability: Tensor) -> Self:
        """Multiply the weights by `... x m` probabilities."""
        return self._replace(weights=self.weights * probability[..., None, :])

    def with_variances(self, variances: Tensor) -> Self:
        """Add noise to the surfaces. `variances`, in the user's units, fit `location`."""
        slope = self.scale.slope(self.scale.from_latent(self.location))
        dof = self.constants[..., :1]
        added = variances * slope.square() * (1 - 2 / dof).clamp_min(0) * (self.squared_scale > 0)
        return self._replace(squared_scale=self.squared_scale + added)

    def padded(self, count: int) -> Self:
        """Return a copy with so many components. The added ones have no weight."""
        places = torch.arange(count, device=self.location.device)
        is_own = places < self.location.shape[-2]
        padded = type(self)(*(tensor.index_select(-2, places * is_own) for tensor in self))
        return padded._replace(weights=padded.weights * is_own[:, None])

    def marginals(self, flat: bool) -> Marginals:
        """Return the mixtures of `... x outputs x C x m` components."""
        dof, ends = self.constants[..., 0], (self.constants[..., -2:-1], self.constants[..., -1:])
        latent = self.location, self.squared_scale, self.weights
        return Marginals(dof, *latent, self.scale, flat, ends)

    @property
    def scale(self) -> OutputScale:
        return OutputScale(*self.constants[..., 1:-2].split([1, 1, 3, 4], -1))
