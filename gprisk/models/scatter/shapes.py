"""The shape of the noise: a mixture of nine normal distributions, set by a skew and a tail.

A standard normal z is skewed to w = (exp(skew·z) − 1)/skew, and then given other tails by
sinh(exp(tail)·asinh w) (Jones and Pewsey 2009). z is split into a part on Gauss-Hermite nodes and a
normal rest, and each node gives one component, with the mean and the variance that its rest has
after that map. A mixture of normals can be added to the field's own error in closed form.
"""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
ON_NODES = 0.7
"""The share of z's variance that lies on the nodes. With more, the density would ripple."""

MOST_INFORMATION = 3.0
"""No shape counts a run as more than so many normal ones, in case that shape is wrong."""


class Shape(NamedTuple):
    """Mixtures of the mean 0 and the variance 1."""

    means: Tensor  # ... x 9
    variances: Tensor  # ... x 9
    weights: Tensor  # 9

    @classmethod
    def of(cls, skew: Tensor, tail: Tensor) -> Self:
        """Take parameters of the shape `...`. Where both are 0, the mixture is a normal one."""
        weights = skew.new_tensor(NODE_WEIGHTS / NODE_WEIGHTS.sum())
        rest = np.sqrt(3 * (1 - ON_NODES)) * np.array([-1.0, 0, 1])
        z = skew.new_tensor(ON_NODES**0.5 * NODES[:, None] + rest)
        of_rest = skew.new_tensor([1 / 6, 2 / 3, 1 / 6])
        skew = skew.where(skew.abs() > 1e-9, 1e-9)[..., None, None]
        values = (tail.exp()[..., None, None] * ((skew * z).expm1() / skew).asinh()).sinh()
        means = values @ of_rest
        variances = (values - means[..., None]).square() @ of_rest
        means = means - (means @ weights)[..., None]
        total = ((means.square() + variances) @ weights)[..., None]
        return cls(means / total.sqrt(), variances / total, weights)

    def higher_moments(self) -> tuple[Tensor, Tensor]:
        """Return the skewness and the excess kurtosis, each `...`."""
        means, variances, weights = self
        third = means**3 + 3 * means * variances
        fourth = means**4 + 6 * means**2 * variances + 3 * variances**2
        return third @ weights, fourth @ weights - 3

    def information(self) -> Tensor:
        """Return Fisher's information about the location, `...`, which is 1 for a normal shape."""
        grid = torch.linspace(-6, 6, 241).to(self.means)
        pulls = (grid[:, None] - self.means[..., None, :]) / self.variances[..., None, :]
        variances = self.variances[..., None, :]
        densities = (-pulls.square() * variances / 2).exp() / (2 * math.pi * variances).sqrt()
        density, slope = densities @ self.weights, (pulls * densities) @ self.weights
        integral = (slope.square() / (density + 1e-300)).sum(-1) * (grid[1] - grid[0])
        return integral.clamp(1, MOST_INFORMATION)

    def sampled(self, choice: Tensor, normals: Tensor) -> Tensor:
        """Map two sets of standard normal numbers, `... x m`, to values of the `...` mixtures."""
        cuts = torch.special.ndtri(self.weights.cumsum(0)[:-1])
        at = torch.bucketize(choice.contiguous(), cuts)
        mean, variance = (x.take_along_dim(at, -1) for x in (self.means, self.variances))
        return mean + variance.sqrt() * normals
