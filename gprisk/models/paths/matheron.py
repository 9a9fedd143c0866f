"""Paths by Matheron's rule: a prior path, plus the kriging of what it misses at the runs."""

import torch
from torch import Tensor

from gprisk.models.core.correlation import Radial, WithTerms
from gprisk.models.core.field import Field, lifted
from gprisk.models.paths.frequencies import choose_frequencies
from gprisk.numerics.random_stream import RandomStream


class MatheronPaths:
    """Latent paths of the field of one output and draw. `scales` holds each path's own σ.

    A path is a weighted sum of the prior's features, of the kernels at the runs and of the trend's
    basis (Wilson et al. 2020).
    """

    def __init__(
        self, field: Field, radial: Radial, scales: Tensor, share: float, random: RandomStream
    ) -> None:
        self.field, self.radial = field, radial
        self.frequencies, amplitudes = choose_frequencies(field, radial, share, random)
        count, runs = len(scales), field.kriging.runs
        features = torch.cat(self._features(field.runs), -1)
        stds = torch.cat(
            [amplitudes.repeat(2), torch.ones_like(features[0, 2 * len(amplitudes) :])]
        )
        prior = random.normal(count, len(stds)) * stds * scales[:, None]
        noise = field.nugget_errors(random.normal(count, runs)) * scales[:, None]
        missed = field.targets - prior @ features.mT - noise
        update = field.kriging.with_targets(missed, keep_trend=not field.kind.integrates_trend)
        trend = update.coefficients[0, 0].expand(count, -1)
        self.weights = torch.cat([prior, update.weights[0, 0], trend], -1)

    @property
    def width(self) -> int:
        """The number of basis functions in a path."""
        return self.weights.shape[-1]

    def __call__(self, points: Tensor) -> Tensor:
        """Map `m x D` points to `count x m` values."""
        kernels = self.field.cross(lifted(points))[0, 0]
        return (
            self.weights
            @ torch.cat([*self._features(points), kernels, self.field.trend(points)], -1).mT
        )

    def _features(self, points: Tensor) -> list[Tensor]:
        """Return cosines, sines and any added terms, each `m x J`, at `m x D` points."""
        phases = self.radial.coordinates(lifted(points))[0, 0] @ self.frequencies
        waves, correlation = [phases.cos(), phases.sin()], self.field.correlation
        if isinstance(correlation, WithTerms):
            return [*waves, correlation.features(lifted(points))[0, 0]]
        return waves
