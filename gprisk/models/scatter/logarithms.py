"""Inputs that are better taken on a logarithmic axis, such as a flaw's size."""

from typing import Self

import torch
from botorch.models.transforms.input import InputTransform
from torch import Tensor

from gprisk.numerics.spread import mean_and_std

LEAST_RATIO = 5.0
"""Over a narrower range than this, an input's logarithm is too like the input to matter."""

PRICE = 3.0
"""−2 log of the prior odds against the logarithms. If the runs lie more evenly on them than on the
inputs, someone chose them so, and these are the odds in their favour."""


class LogInputs(InputTransform):
    """Takes the logarithm of some inputs. Below its `knee`, each goes on as a straight line."""

    knees: Tensor  # D: 0 for an input that is left as it is

    def __init__(self, knees: Tensor) -> None:
        super().__init__()
        self.register_buffer("knees", knees)
        self.transform_on_train = self.transform_on_eval = self.transform_on_fantasize = True

    @classmethod
    def of(cls, runs: Tensor) -> Self | None:
        """Return the transform of those inputs of `n x D` runs that span a wide positive range."""
        least, most = runs.aminmax(dim=0)
        has_levels = (runs.sort(0).values.diff(dim=0) > 0).sum(0) > 2
        is_wide = (least > 0) & (most > LEAST_RATIO * least) & has_levels
        if not is_wide.any():
            return None
        found = cls(least / 2 * is_wide)
        # An input that is uniform from near 0 is wide too, but its logarithm has a long tail.
        is_wide &= _skews(found(runs)) < _skews(runs) + 1
        return cls(least / 2 * is_wide) if is_wide.any() else None

    def price(self, runs: Tensor) -> float:
        """Return what the logarithms cost in the deviance."""
        return -PRICE if _skews(self(runs)).sum() < _skews(runs).sum() else PRICE

    def transform(self, X: Tensor) -> Tensor:
        knees = self.knees.where(self.knees > 0, 1)
        logs = X.maximum(knees).log() + (X / knees - 1).clamp_max(0)
        return logs.where(self.knees > 0, X)


def _skews(runs: Tensor) -> Tensor:
    """Return the size of each input's skewness, `D`."""
    centre, spread = mean_and_std(runs)
    return ((runs - centre) * torch.where(spread > 0, 1 / spread, 0)).pow(3).mean(0).abs()
