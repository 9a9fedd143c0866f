"""The likelihood of runs with scatter, and the normal sites that stand for them in the kriging.

As in expectation propagation, a run is replaced by a site: a made-up observation of f with normal
noise. The sites of replicates are pooled, so the algebra sees each distinct point once. A censored
run says only that its value lies beyond the floor or the ceiling (Tobin 1958).
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gprisk.models.core.kriging import factorise
from gprisk.models.scatter.shapes import Shape
from gprisk.numerics.linalg import sums_by

LEAST_SHRINKAGE = 1e-4
"""A censored run that the others foretell gets a large variance, but not an infinite one."""

ENOUGH = 5.0
"""Under heavy tails a site is surer than its noise's variance, and the kernel is fitted as if stray
values were noise. Where all of a point's replicates stray, neither would then account for it. So a
run is judged without its replicates, as at a new point, while the other points leave f a variance
below this multiple of that excess. Normal noise has no excess."""


class Normal(NamedTuple):
    """A normal distribution at each of n places: sites, or what the other sites say of f there."""

    mean: Tensor
    variance: Tensor

    def towards(self, other: Self, share: float) -> Self:
        """Return the sites that lie this share of the way to others, in natural parameters."""
        precision = torch.lerp(1 / self.variance, 1 / other.variance, share)
        pull = torch.lerp(self.mean / self.variance, other.mean / other.variance, share)
        return type(self)(pull / precision, 1 / precision)

    def deviance(self, other: Self) -> Tensor:
        """Return −2 log of the integral of the product of the two densities, at each place."""
        total = self.variance + other.variance
        return (self.mean - other.mean).square() / total + (2 * math.pi * total).log()


class Readings(NamedTuple):
    """The latent values of n runs."""

    values: Tensor  # n
    sides: Tensor  # n: −1 at a floor, +1 at a ceiling, and 0 for a value that was seen
    groups: Tensor  # n: each run's place among the distinct points
    distinct: int  # the number of those

    def log_likelihood(self, f: Normal, noise: Normal, weights: Tensor) -> Tensor:
        """Return the log density or probability of each run, `... x n`.

        `f` is `n`. `noise` holds the components of a mixture, `... x 9 x n`, with these `weights`.
        """
        spread = (f.variance + noise.variance).sqrt()
        z = (f.mean + noise.mean - self.values) / spread
        each = -z.square() / 2 - (math.sqrt(2 * math.pi) * spread).log()
        if len(censored := self.sides.nonzero()[:, 0]):
            each[..., censored] = torch.special.log_ndtr(self.sides[censored] * z[..., censored])
        return (each + weights.log()[:, None]).logsumexp(-2)

    def sites(self, cavity: Normal, stds: Tensor, shape: Shape) -> Normal:
        """Return the sites that move each `cavity` as its run does, under noise of these `n` stds.

        A run that was seen counts by its expected information. Its own may be negative.
        """
        noise = components(stds, shape)
        step = 1e-3 * (cavity.variance + stds.square()).sqrt()
        below, here, above = (
            self.log_likelihood(cavity._replace(mean=cavity.mean + x * step), noise, shape.weights)
            for x in (-1, 0, 1)
        )
        slope, bend = (above - below) / (2 * step), (2 * here - above - below) / step.square()
        of_seen = stds.square() / shape.information()
        total = cavity.variance + of_seen
        of_censored = 1 / bend.clamp(LEAST_SHRINKAGE / total, 1 / total) - cavity.variance
        variance = torch.where(self.sides == 0, of_seen, of_censored.maximum(of_seen))
        return Normal(cavity.mean + slope * (cavity.variance + variance), variance)

    def pooled(self, sites: Normal) -> Normal:
        """Return the product of the sites at each distinct point."""
        precision, pull = (self._summed(x / sites.variance) for x in (1, sites.mean))
        return Normal(pull / precision, 1 / precision)

    def given(
        self, sites: Normal, stds: Tensor, covariance: Tensor, basis: Tensor
    ) -> "Conditioned":
        """Condition f on the sites of runs whose noise has these `n` stds.

        Its prior `covariance` and trend are at the distinct points.
        """
        pooled = self.pooled(sites)
        kriging, nugget = factorise(covariance, pooled.variance, basis, pooled.mean)
        precision, weights = kriging.precision_diagonal, kriging.weights[0]
        outside = pooled.mean - weights / precision, (1 / precision - nugget).clamp_min(1e-14)
        mean, variance = (x[self.groups] for x in outside)
        # The other replicates of a run tell about f there too.
        own = pooled.mean[self.groups], pooled.variance[self.groups]
        is_needed = variance > ENOUGH * (stds.square() - sites.variance)
        others = (1 / own[1] - 1 / sites.variance).clamp_min(0) * is_needed
        pull = (own[0] / own[1] - sites.mean / sites.variance) * (others > 0)
        variance, pull = 1 / (1 / variance + others), mean / variance + pull
        cavities = Normal(pull * variance, variance)
        within = (sites.mean - own[0]).square() / sites.variance + (
            2 * math.pi * sites.variance
        ).log()
        between = kriging.residual_norm2 + kriging.log_det + kriging.trend_log_det
        of_sites = between + within.sum() - pooled.variance.log().sum()
        level = (pooled.mean - nugget * weights)[self.groups]
        return Conditioned(cavities, level, float(of_sites - sites.deviance(cavities).sum()))

    def _summed(self, values: Tensor) -> Tensor:
        return sums_by(self.groups, values, self.distinct)


class Conditioned(NamedTuple):
    """What the sites say about f at the runs."""

    cavities: Normal  # given all the other runs
    level: Tensor  # n: its location, given all the runs
    deviance: float  # −2 log evidence, but for the runs' own `log_likelihood` given the cavities


def components(stds: Tensor, shape: Shape) -> Normal:
    """Return the components of noise with `... x n` stds and `...` shapes, `... x 9 x n`."""
    stds = stds[..., None, :]
    return Normal(stds * shape.means[..., None], stds.square() * shape.variances[..., None])
