"""The three fields of Oger et al. (2015), which differ in what they integrate out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import torch
from torch import Tensor

from gprisk.models.core.kriging import LEAST_RESIDUAL, Kriging
from gprisk.numerics.student import Dof


@dataclass(frozen=True)
class FieldKind:
    """Whether the trend's coefficients and σ are integrated out, or plugged in.

    With `known_noise`, σ² is a hyperparameter, which the methods take as `given`.
    """

    integrates_trend: bool
    integrates_scale: bool
    known_noise: bool = False

    def with_known_noise(self) -> Self:
        """Return the kind for known noise, under which σ cannot be integrated out."""
        return replace(self, integrates_scale=False, known_noise=True)

    def count(self, kriging: Kriging) -> int:
        """Return the divisor of S in the field's variance: n − p − 1, n − p or n."""
        return kriging.runs - self.integrates_trend * kriging.terms - self.integrates_scale

    def dof(self, kriging: Kriging) -> float:
        """Return the posterior's degrees of freedom ν, which are infinite for a Gaussian field."""
        return float(self.count(kriging)) if self.integrates_scale else math.inf

    def variance(self, kriging: Kriging, given: Tensor | None) -> Tensor:
        """Return σ², with shape `batch`."""
        if self.known_noise and given is not None:
            return given
        return kriging.residual_norm2 / self.count(kriging)

    def variance_without(self, kriging: Kriging, given: Tensor | None, parts: Tensor) -> Tensor:
        """Return σ² with each run left out in turn, which broadcasts to `batch x n`.

        `parts`, `batch x n`, holds the amount by which S falls without each run.
        """
        if self.known_noise:
            return self.variance(kriging, given)[..., None]
        rest = (kriging.residual_norm2[..., None] - parts).clamp_min(LEAST_RESIDUAL)
        return rest / max(self.count(kriging) - 1, 1)

    def criterion(self, kriging: Kriging, given: Tensor | None) -> Tensor:
        """Return −2 log marginal likelihood, with shape `batch`.

        Oger et al. (2015), §2.4.2, where the square root over the trend's term is missing.
        """
        count, variance = self.count(kriging), self.variance(kriging, given)
        value = count * variance.log() + kriging.residual_norm2 / variance + kriging.log_det
        if self.integrates_trend:
            value = value + kriging.trend_log_det
        constant = (count + self.integrates_scale) * math.log(2 * math.pi)
        if self.integrates_scale:
            constant += count * (math.log(count / 2) - 1) - 2 * math.lgamma(count / 2) + math.log(4)
        return value + constant

    def take(self, part: Callable[[Tensor], Tensor]) -> Self:
        """Return the kind of a part of the batch."""
        return self


@dataclass(frozen=True)
class MixedKind:
    """The kind of a batch in which some outputs have known noise, and the others have none.

    It has the methods of `FieldKind`, and gives each member the answer that it would get alone.
    """

    exact: FieldKind
    noisy: Tensor  # which members have noise; it broadcasts to `batch`

    @classmethod
    def of(cls, exact: FieldKind, noisy: Tensor) -> "Kind":
        """Return the kind of the batch, which is a `FieldKind` if all members are alike."""
        if noisy.all():
            return exact.with_known_noise()
        return cls(exact, noisy) if noisy.any() else exact

    @property
    def integrates_trend(self) -> bool:
        return self.exact.integrates_trend

    def count(self, kriging: Kriging) -> Tensor:
        return self._each(lambda kind: kriging.targets.new_tensor(kind.count(kriging)))

    def dof(self, kriging: Kriging) -> Dof:
        if not self.exact.integrates_scale:
            return math.inf
        return self._each(lambda kind: kriging.targets.new_tensor(kind.dof(kriging)))

    def variance(self, kriging: Kriging, given: Tensor | None) -> Tensor:
        return self._each(lambda kind: kind.variance(kriging, given))

    def variance_without(self, kriging: Kriging, given: Tensor | None, parts: Tensor) -> Tensor:
        by_run = replace(self, noisy=self.noisy[..., None])
        return by_run._each(lambda kind: kind.variance_without(kriging, given, parts))

    def criterion(self, kriging: Kriging, given: Tensor | None) -> Tensor:
        return self._each(lambda kind: kind.criterion(kriging, given))

    def take(self, part: Callable[[Tensor], Tensor]) -> "Kind":
        return self.of(self.exact, part(self.noisy))

    def _each(self, figure: Callable[[FieldKind], Tensor]) -> Tensor:
        return torch.where(self.noisy, figure(self.exact.with_known_noise()), figure(self.exact))


Kind: TypeAlias = FieldKind | MixedKind

KINDS = {
    "student": FieldKind(integrates_trend=True, integrates_scale=True),
    "gaussian": FieldKind(integrates_trend=True, integrates_scale=False),
    "simple": FieldKind(integrates_trend=False, integrates_scale=False),
}
