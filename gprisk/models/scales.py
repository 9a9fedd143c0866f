"""The map between an output in the user's units and the value that the field models."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.multivariate import MultivariateStudent


@dataclass(frozen=True)
class OutputScale:
    """The rising map t = (y − centre)/unit. Values are `... x outputs x draws x m`."""

    centre: Tensor  # studies x outputs x 1 x 1
    unit: Tensor

    def to_latent(self, values: Tensor) -> Tensor:
        return (values - self.centre) / self.unit

    def from_latent(self, latent: Tensor) -> Tensor:
        return self.centre + self.unit * latent

    def followed_by(self, centre: Tensor, unit: Tensor) -> Self:
        """Return the scale of centre + unit·y."""
        return type(self)(centre + unit * self.centre, unit * self.unit)

    def for_draws(self, draws: Tensor) -> Self:
        """Return the scale whose draws are those that `draws` numbers."""
        return self

    def law_in_units(self, law: MultivariateStudent, outputs: int) -> MultivariateStudent:
        """Return a latent law in the user's units, with the batch that GPyTorch would give it."""
        if law.loc.shape[-2] > 1:
            raise InputError(
                "This model's law is a mixture. Use model.posterior(X) or model.predict(X)."
            )
        squared = self.unit.square()
        which = (slice(None) if outputs > 1 else 0, 0)
        return MultivariateStudent(
            law.dof,
            self.from_latent(law.loc)[..., *which, :],
            (law.scale_matrix * squared[..., None])[..., *which, :, :],
            (law.size * squared[..., 0])[..., *which],
            (law.noise * squared)[..., *which, :],
        )

    def take(self, outputs: slice, draws: slice) -> Self:
        return type(self)(self.centre[..., outputs, :, :], self.unit[..., outputs, :, :])
