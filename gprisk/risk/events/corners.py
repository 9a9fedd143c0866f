"""A corner as the model sees it: the same part, with the columns of the settings overwritten."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gprisk.caveats import Caveat
from gprisk.errors import InputError
from gprisk.models.predictive.protocol import (
    Exceedance,
    ExceedancePaths,
    Noise,
    PredictiveModel,
    Screen,
    Tails,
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


@dataclass(frozen=True)
class AtCorner:
    """A screen, or paths, that are asked about the parts at one corner."""

    inner: Callable[[Tensor], Any]
    corner: Corner
    tile: int = 0

    def __call__(self, points: Tensor) -> Any:
        return self.inner(self.corner.placed(points))


@dataclass(frozen=True)
class CornerExceedance:
    """An `Exceedance` at one corner. Paths of one seed are the same functions at every corner."""

    inner: Exceedance
    corner: Corner

    @property
    def weights(self) -> Tensor:
        return self.inner.weights

    @property
    def noise(self) -> Noise:
        return self.inner.noise

    def tails(self, points: Tensor) -> Tails:
        return self.inner.tails(self.corner.placed(points))

    def gaps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.inner.gaps(self.corner.placed(points))

    def screens(self, tolerance: float, pilot: Tensor) -> Sequence[Screen]:
        own = self.inner.screens(tolerance, self.corner.placed(pilot))
        return [AtCorner(screen, self.corner) for screen in own]

    def paths(self, count: int, seed: int) -> ExceedancePaths | None:
        own = self.inner.paths(count, seed)
        return None if own is None else AtCorner(own, self.corner, own.tile)

    def given_paths(self, count: int, seed: int) -> Exceedance | None:
        own = self.inner.given_paths(count, seed)
        return None if own is None else CornerExceedance(own, self.corner)

    def caveats(self) -> Iterator[Caveat]:
        return self.inner.caveats()
