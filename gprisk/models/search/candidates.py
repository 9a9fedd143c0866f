"""Candidates for the hyperparameters: a discrete form, and a vector of raw parameters.

A form is a kernel family; the side of the runs on which a Box-Cox transform has its origin (+1
below, −1 above, 0 for none); and the rank, the number of learned directions.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from gprisk.models.core import priors

FAMILY, SIDE, RANK = range(3)


class Parameters(NamedTuple):
    """Views of raw vectors, `... x P`. A vector may end before its curve or its directions."""

    log_length: Tensor  # ... x D
    shape: Tensor  # ...
    nugget: Tensor  # ...
    curve: Tensor  # λ and the log gap: ... x 2
    directions: Tensor  # ... x rank x D

    @classmethod
    def of(cls, raw: Tensor, dimension: int) -> Self:
        rest = raw[..., dimension + 4 :]
        return cls(
            raw[..., :dimension],
            raw[..., dimension],
            raw[..., dimension + 1],
            raw[..., dimension + 2 : dimension + 4],
            rest.unflatten(-1, (rest.shape[-1] // dimension, dimension)),
        )


def width(forms: np.ndarray, dimension: int) -> int:
    """Return how many raw parameters these forms use."""
    rank = int(forms[..., RANK].max())
    return dimension + 2 + (2 + rank * dimension if rank or forms[..., SIDE].any() else 0)


def prior_table(dimension: int, size: int, noise: str, transform: str) -> np.ndarray:
    """Return the first `size` parameters' prior means, stds, lower and upper bounds, `4 x size`."""
    nugget = priors.LOG_NUGGET if noise == "fitted" else priors.LOG_PRECISION
    power, gap = priors.POWER, priors.LOG_GAP
    if transform in ("log", "boxcox"):  # the origin is at 0
        power = priors.Prior(0, 1, 0, 0) if transform == "log" else power._replace(lower=-2.0)
        gap = gap._replace(lower=gap.mean, upper=gap.mean)
    rows = [*[priors.LOG_LENGTH] * dimension, priors.SHAPE, nugget, power, gap]
    return np.array((rows + [priors.DIRECTION] * size)[:size], dtype=float).T


def free_parameters(forms: np.ndarray, dimension: int, table: np.ndarray) -> np.ndarray:
    """Return which parameters each form can move, `... x size`."""
    beyond = np.arange(table.shape[1]) - dimension - 2
    curved = (beyond < 2) & (forms[..., SIDE, None] != 0)
    directed = (beyond >= 2) & (beyond < 2 + dimension * forms[..., RANK, None])
    return ((beyond < 0) | curved | directed) & (table[2] < table[3])


@dataclass(frozen=True)
class Candidates:
    """Hyperparameters, `problems x candidates`.

    `score` is the penalised criterion, plus the price of a transform and of directions.
    """

    forms: np.ndarray  # with a last axis of 3
    raw: Tensor  # with a last axis for the parameters
    score: Tensor

    def __add__(self, other: "Candidates") -> "Candidates":
        return Candidates(
            np.hstack([self.forms, other.forms]),
            torch.cat([self.raw, other.raw], 1),
            torch.cat([self.score, other.score], 1),
        )

    def pick(self, chosen: Tensor) -> "Candidates":
        forms = np.take_along_axis(self.forms, chosen.cpu().numpy()[..., None], 1)
        raw = self.raw.take_along_dim(chosen[..., None], 1)
        return Candidates(forms, raw, self.score.take_along_dim(chosen, 1))

    def where(self, kept: np.ndarray | Tensor) -> "Candidates":
        """Return the same candidates, with an infinite score for those that are not `kept`."""
        kept = torch.as_tensor(kept, device=self.score.device)
        return Candidates(self.forms, self.raw, torch.where(kept, self.score, torch.inf))

    def best(self, count: int = 1) -> "Candidates":
        return self.pick(self.score.argsort(dim=1, stable=True)[:, :count])

    def best_of_each(self, families: list[int]) -> "Candidates":
        each = [self.where(self.forms[..., FAMILY] == code).score for code in families]
        return self.pick(torch.stack(each, 1).nan_to_num(posinf=1e300).argmin(-1))

    def altered(self, part: int, value: int | np.ndarray) -> "Candidates":
        """Return a copy in which one part of every form has another value."""
        forms = self.forms.copy()
        forms[..., part] = value
        return Candidates(forms, self.raw.clone(), self.score)
