"""Expectation propagation for labels under a probit link (Rasmussen and Williams 2006, §3.6).

A run's label is the sign of f(x) + b·ε, where f is a Gaussian process of mean 0, b is the blur and
ε is standard normal. Each label is replaced by a site: a made-up observation of f, with a nugget of
its own. The posterior is then plain kriging, and a site's cavity is its leave-one-out prediction.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gprisk.models.core.kriging import Kriging, factorise

DAMPING = 0.6
"""All the sites move at once, which overshoots unless they go only this share of the way."""

SETTLED = 0.02
"""The sweeps end once no cavity's mean moves by more than this share of its std."""

LEAST_SHRINKAGE = 1e-6
"""A label that the others foretell gets a large nugget, but not so large as to swamp rounding."""

PINNED = 1e-9
"""The nugget of a site that holds f at a given value."""


class Sites(NamedTuple):
    """The made-up observations, each `draws x n`."""

    targets: Tensor
    nugget: Tensor

    def take(self, draws: Tensor) -> Self:
        return type(self)(self.targets[draws], self.nugget[draws])


class Cavities(NamedTuple):
    """The normal distribution of f at each run, given the other runs' sites, `draws x n`."""

    mean: Tensor
    variance: Tensor

    @classmethod
    def of(cls, kriging: Kriging, sites: Sites) -> Self:
        precision = kriging.precision_diagonal
        variance = (1 / precision - sites.nugget).clamp_min(1e-14)
        return cls(sites.targets - kriging.weights[..., 0, :] / precision, variance)


class Labelled(NamedTuple):
    """The labels of n runs, with the prior of each of several draws of the hyperparameters."""

    matrix: Tensor  # K: draws x n x n
    blur: Tensor  # b: draws x 1
    signs: Tensor  # n: the labels, as ±1

    def take(self, draws: Tensor) -> Self:
        return type(self)(self.matrix[draws], self.blur[draws], self.signs)

    def first_sites(self) -> Sites:
        """Return the sites from which the sweeps start, which are those of a regression."""
        ones = torch.ones_like(self.matrix[..., 0])
        return Sites(self.signs * ones, ones + self.blur.square())

    def propagate(self, sites: Sites, sweeps: int, free: Tensor | None = None) -> Sites:
        """Return the sites after at most so many sweeps. Only those marked `free` move."""
        last = None
        for _ in range(sweeps):
            cavities = Cavities.of(self._kriging(sites), sites)
            wanted = self._matched(cavities)
            step = DAMPING if free is None else DAMPING * free.double()
            precision = torch.lerp(1 / sites.nugget, 1 / wanted.nugget, step)
            shift = torch.lerp(sites.targets / sites.nugget, wanted.targets / wanted.nugget, step)
            sites = Sites(shift / precision, 1 / precision)
            spread = (cavities.variance + self.blur.square()).sqrt()
            if last is not None and ((cavities.mean - last).abs() < SETTLED * spread).all():
                break
            last = cavities.mean
        return sites

    def log_evidence(self, sites: Sites) -> Tensor:
        """Return the log probability of the labels, `draws` (their equation 3.65)."""
        kriging = self._kriging(sites)
        mean, variance = Cavities.of(kriging, sites)
        labels = torch.special.log_ndtr(self.signs * mean / (variance + self.blur.square()).sqrt())
        total = variance + sites.nugget
        own = (sites.targets - mean).square() / total + total.log()
        return (labels + own / 2).sum(-1) - (kriging.residual_norm2 + kriging.log_det) / 2

    def pinned(self, sites: Sites, sweeps: int) -> Sites:
        """Return the sites after f is held at its mean at the surest run.

        That is done in the draws that part the labels cleanly, which says nothing of the size of f.
        A normal posterior lets that size pass through 0, where every label flips, and so leaves a
        chance of some 0.5% amid runs that all agree.
        """
        kriging = self._kriging(sites)
        mean, variance = Cavities.of(kriging, sites)
        fitted = sites.targets - sites.nugget * kriging.weights[..., 0, :]
        is_clean = (self.signs * fitted > 0).all(-1, keepdim=True) & (self.signs.std() > 0)
        sureness = self.signs * mean / variance.sqrt()
        is_held = (sureness == sureness.amax(-1, keepdim=True)) & (sureness > 0)
        is_held &= is_clean | (self.blur == 0)
        is_held &= is_held.cumsum(-1) == 1
        held = Sites(mean.where(is_held, sites.targets), sites.nugget.masked_fill(is_held, PINNED))
        return self.propagate(held, sweeps, ~is_held)

    def _kriging(self, sites: Sites) -> Kriging:
        return factorise(self.matrix, sites.nugget, self.matrix[..., :0], sites.targets)[0]

    def _matched(self, cavities: Cavities) -> Sites:
        """Return the sites that give each cavity the mean and the variance that its label would."""
        total = cavities.variance + self.blur.square()
        z = (self.signs * cavities.mean / total.sqrt()).clamp(-30, 30)
        hazard = (-z.square() / 2 - torch.special.log_ndtr(z)).exp() / math.sqrt(2 * math.pi)
        shrinkage = (hazard * (z + hazard)).clamp(LEAST_SHRINKAGE, 1 - 1e-6)
        targets = cavities.mean + self.signs * total.sqrt() / (z + hazard)
        return Sites(targets, total / shrinkage - cavities.variance + PINNED)
