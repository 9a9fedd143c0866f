"""A corner as the model sees it: the same part, with the columns of the settings overwritten."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.predictive.protocol import (
    PredictiveModel,
)
from gprisk.numerics.linalg import symmetric_root


@dataclass(frozen=True, eq=False)
class Corner:
    """One of C corners. Points are those that the model takes, after its input transform."""

    name: str
    point: Tensor  # D: any point at this corner
    is_setting: Tensor  # D: the columns in which the corners differ
    errors: Tensor  # 2 x outputs x C: see `corners_of`

    def placed(self, points: Tensor) -> Tensor:
        """Move `m x D` points to this corner."""
        return torch.where(self.is_setting, self.point, points)


def corners_of(names: Sequence[str], points: Tensor, model: PredictiveModel) -> tuple[Corner, ...]:
    """Return the corners, given a few parts at each of them, `parts x C x D`.

    An output's errors at two corners are correlated by the product of their unit vectors in
    `errors`: the first for the model's error, and the second for noise. No runs tell whether a
    part's noise is the same at two corners, so it is taken as independent, which raises the risk.
    """
    is_setting = (points != points[:, :1]).any(1).any(0)
    if (points != points[:1])[..., is_setting].any():
        raise InputError(
            "corners: the model's input transform mixes the settings with other inputs. Use one "
            "that takes each column by itself, or none."
        )
    of_noise = (points[0, :, None] == points[0]).all(-1).double().expand(model.output_count, -1, -1)
    of_model = model.error_correlations(points)
    roots = symmetric_root(torch.stack([of_noise if of_model is None else of_model, of_noise]))
    vectors = roots / roots.norm(dim=-1, keepdim=True)
    return tuple(
        Corner(name, points[0, at], is_setting, vectors[:, :, at]) for at, name in enumerate(names)
    )
