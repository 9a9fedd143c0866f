"""The map between an output in the user's units and the value that the field models."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor


@dataclass(frozen=True)
class OutputScale:
    """The rising map t = (y − centre)/unit. Values are `... x outputs x draws x m`."""

    centre: Tensor  # studies x outputs x 1 x 1
    unit: Tensor

    def to_latent(self, values: Tensor) -> Tensor:
        return (values - self.centre) / self.unit

    def from_latent(self, latent: Tensor) -> Tensor:
        return self.centre + self.unit * latent

    def take(self, outputs: slice, draws: slice) -> Self:
        return type(self)(self.centre[..., outputs, :, :], self.unit[..., outputs, :, :])
