"""The terms in which the log of the noise's std is linear."""

from dataclasses import dataclass
from itertools import islice
from typing import Self

import torch
from torch import Tensor

from gprisk.models.core.correlation import squared_distances_to
from gprisk.numerics.linalg import inverse_of_lower, pivots, stable_cholesky
from gprisk.numerics.spread import mean_and_std

MOST_CENTRES = 24
REACH = 3.0
"""The terms level off at so many stds from the runs' centre, so that no noise grows without end."""


@dataclass(frozen=True, eq=False)
class SizeTerms:
    """A constant, the inputs, the response's level and its square, and a smooth function.

    The last is an RBF field, in Nyström's approximation on a few of the runs (Williams and Seeger
    2001). Under standard normal coefficients, each of these groups has a variance of about 1.
    """

    centre: Tensor  # D
    inverse_spread: Tensor  # D
    centres: Tensor  # k x D: the runs that carry the smooth function, scaled
    mixing: Tensor  # k x k: L⁻ᵀ of their correlations

    @classmethod
    def at(cls, runs: Tensor) -> Self:
        """Take `n x D` distinct runs."""
        centre, spread = mean_and_std(runs)
        inverse_spread = torch.where(spread > 0, 1 / spread, 0)
        scaled = _levelled((runs - centre) * inverse_spread)
        matrix = _correlations(scaled, scaled)
        chosen = torch.cat(list(islice(pivots(matrix), min(MOST_CENTRES, len(runs)))))
        among = matrix[chosen][:, chosen] + 1e-6 * torch.eye(len(chosen)).to(matrix)
        return cls(
            centre, inverse_spread, scaled[chosen], inverse_of_lower(stable_cholesky(among)[0]).mT
        )

    @property
    def groups(self) -> list[int]:
        """The numbers of terms: of the constant, the inputs, the level, and the smooth function."""
        return [1, len(self.centre), 2, len(self.centres)]

    def __call__(self, points: Tensor, level: Tensor) -> Tensor:
        """Map `... x m x D` points, and the latent location there, `... x m`, to `... x m x J`."""
        scaled, level = _levelled((points - self.centre) * self.inverse_spread), _levelled(level)
        of_level = torch.stack([level, (level.square() - 1) / 3], -1)
        smooth = _correlations(scaled, self.centres) @ self.mixing
        linear = scaled / scaled.shape[-1] ** 0.5
        return torch.cat([torch.ones_like(level)[..., None], linear, of_level, smooth], -1)


def _levelled(values: Tensor) -> Tensor:
    return REACH * (values / REACH).tanh()


def _correlations(points: Tensor, centres: Tensor) -> Tensor:
    return (-squared_distances_to(centres)(points) / (2 * points.shape[-1])).exp()
