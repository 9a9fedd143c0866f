"""Gates, which say with what probability a response takes one branch and not the other."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from gprisk.models.core.correlation import Radial, WithTerms, inverse_usual_length
from gprisk.models.core.field import Field, lifted
from gprisk.models.core.profiles import KERNELS, Families
from gprisk.models.responses.pieces import Surface, in_common
from gprisk.models.responses.propagation import Cavities, Sites
from gprisk.numerics.spread import mean_and_std
from gprisk.numerics.student import student_far_tail

LEFT_OUT = 20.0
"""The log length scale of an input that a draw ignores."""


class Chance(NamedTuple):
    """What a gate says at m points. Each is `... x m`, or broadcasts to it."""

    on: Tensor  # the probability of the second branch
    off: Tensor  # that of the first, which is kept apart so that a tiny one keeps its digits
    aleatory: Tensor | float = 0.0  # the part of on·off that no run can remove


@dataclass(frozen=True, eq=False)
class Coin:
    """The doubt between two explanations of the runs. Whichever is right is so everywhere."""

    probability: float  # of the second

    def chance(self, points: Tensor) -> Chance:
        on = points.new_tensor([self.probability])
        return Chance(on, 1 - on)

    def left_out(self, runs: Tensor, rows: Tensor) -> Chance:
        return self.chance(runs)


@dataclass(frozen=True, eq=False)
class Guide:
    """A surface's location, as a term of a classifier: a boundary may follow its contours."""

    surface: Surface
    contour: float  # the value of the output at which the term is 0

    def __call__(self, points: Tensor) -> Tensor:
        """Map `... x m x D` points to `... x m` values, whose unit is about the output's std."""
        field = self._field
        zero = field.scale.to_latent(points.new_tensor(self.contour))
        return (field.location(self.surface.placed(points)) - zero)[..., 0, 0, :]

    @cached_property
    def _field(self) -> Field:
        field = self.surface.field.coarse
        return field.take(0, int(field.weights.argmax()))


@dataclass(frozen=True, eq=False)
class LatentPrior:
    """The prior of a classifier's latent f, for each of several draws of the hyperparameters.

    f is a Matérn 5/2 field of variance 1, plus a constant, a plane and any guide, whose
    coefficients are normal. Without the plane, the label would be a toss-up far from the runs.
    """

    runs: Tensor  # n x D
    log_lengths: Tensor  # draws x D, over each input's usual length
    stds: Tensor  # draws x (D + 2): of the constant, the standardised inputs and the guide
    blur: Tensor  # draws: the std of the noise in f, which makes a label random
    guide: Guide | None = None

    @cached_property
    def correlation(self) -> WithTerms:
        """k(x, x'), with the batch `1 x draws`."""
        centre, spread = self._centre_and_spread
        codes = np.full((1, len(self.blur)), KERNELS.index("matern52"))
        values = {"log_length": self.log_lengths[None], "raw_shape": 0 * self.blur[None]}
        units = centre[None, None], inverse_usual_length(spread)[None, None]
        radial = Radial(Families(codes, centre.device), values, *units)
        return WithTerms(radial, self.terms, self.stds[None])

    def terms(self, points: Tensor) -> Tensor:
        """Map `... x m x D` points to the constant, the plane's terms and the guide."""
        centre, spread = self._centre_and_spread
        ones = torch.ones_like(points[..., :1])
        guide = 0 * ones if self.guide is None else self.guide(points)[..., None]
        return torch.cat(
            [ones, (points - centre) * torch.where(spread > 0, 1 / spread, 0), guide], -1
        )

    def matrix(self) -> Tensor:
        """Return K at the runs, `draws x n x n`."""
        return self.correlation.among(lifted(self.runs))[0]

    @cached_property
    def _centre_and_spread(self) -> tuple[Tensor, Tensor]:
        return mean_and_std(self.runs)


@dataclass(frozen=True, eq=False)
class Classifier:
    """A Gaussian process classifier, as a mixture over its draws. See `propagation.py`."""

    prior: LatentPrior
    rows: Tensor  # the places of the prior's runs among those of the study
    targets: Tensor  # of the sites: draws x n
    nugget: Tensor  # draws x n
    weights: Tensor  # draws

    @cached_property
    def field(self) -> Field:
        """The latent f. Its `noise` is the square of the blur."""
        prior = self.prior
        each = self.targets, self.nugget, prior.blur.square(), self.weights
        return Field.of_known_prior(prior.correlation, prior.runs, *(x[None] for x in each))

    def chance(self, points: Tensor) -> Chance:
        return self._chance(*(each[..., 0, :, :] for each in self.field.moments(points)))

    def left_out(self, runs: Tensor, rows: Tensor) -> Chance:
        """Return the chance at the study's runs at these `rows`, each without its own label."""
        cavities = Cavities.of(self.field.kriging, Sites(self.targets, self.field.nugget))
        own, at = in_common(self.rows, rows)
        each = zip(self.field.moments(runs), cavities, strict=True)
        return self._chance(*(whole.index_copy(-1, at, x[..., own])[0] for whole, x in each))

    def gaps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the location of f and its predictive scale, each `m`, in its stds at the runs."""
        location, variance = (each[0] for each in self.field.moments(points))
        scale = (variance + self.prior.blur.square()[:, None]).sqrt()
        return self._per_unit @ location, self._per_unit @ scale

    @cached_property
    def _per_unit(self) -> Tensor:
        """Each draw's weight, over the root mean square of its f at the runs."""
        squares = self.field.location(self.prior.runs)[0].square().mean(-1)
        return self.weights / (squares + 1).sqrt()

    def _chance(self, location: Tensor, variance: Tensor) -> Chance:
        """Mix the draws, given the mean and the variance of f, each `... x draws x m`."""
        noise = self.prior.blur.square()[:, None]
        total = variance + noise + 1e-14
        tail = student_far_tail((location / total.sqrt()).abs(), torch.inf)
        on, off = tail.where(location < 0, 1 - tail), tail.where(location >= 0, 1 - tail)
        return Chance(*(self.weights @ each for each in (on, off, on * off * noise / total)))


Gate: TypeAlias = Classifier | Coin
