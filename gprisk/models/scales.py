"""The map between an output in the user's units and the value that the field models."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.box_cox import box_cox, inverse_box_cox
from gprisk.models.multivariate import MultivariateStudent
from gprisk.numerics.linalg import broadcast_shapes


@dataclass(frozen=True)
class OutputScale:
    """A rising map from y to the latent t. Values are `... x outputs x draws x m`.

    It is (y − centre)/unit. With a `curve`, which holds each draw's origin, reach and λ, it is
    reach/unit times the Box-Cox transform of (y − origin)/reach. The reach is negative when the
    origin lies above the runs. Either way the slope is 1/unit amid the runs.
    """

    centre: Tensor  # studies x outputs x 1 x 1
    unit: Tensor
    curve: Tensor | None = None  # studies x outputs x draws x 3

    def to_latent(self, values: Tensor) -> Tensor:
        if self.curve is None:
            return (values - self.centre) / self.unit
        origin, reach, power = self.curve.split(1, -1)
        return box_cox((values - origin) / reach, power) * (reach / self.unit)

    def from_latent(self, latent: Tensor) -> Tensor:
        if self.curve is None:
            return self.centre + self.unit * latent
        origin, reach, power = self.curve.split(1, -1)
        return origin + reach * inverse_box_cox(latent * (self.unit / reach), power)

    def slope(self, values: Tensor) -> Tensor:
        """Return dt/dy at these values of y."""
        if self.curve is None:
            return (1 / self.unit).expand(broadcast_shapes(self.unit.shape, values.shape))
        origin, reach, power = self.curve.split(1, -1)
        return ((values - origin) / reach).abs().clamp(1e-30, 1e30) ** (power - 1) / self.unit

    def followed_by(self, centre: Tensor, unit: Tensor) -> Self:
        """Return the scale of centre + unit·y, for a scale without a curve."""
        return type(self)(centre + unit * self.centre, unit * self.unit)

    def for_draws(self, draws: Tensor | slice) -> Self:
        """Return the scale whose draws are those that `draws` numbers."""
        return self if self.curve is None else replace(self, curve=self.curve[..., draws, :])

    def law_in_units(self, law: MultivariateStudent, outputs: int) -> MultivariateStudent:
        """Return a latent law in the user's units, with the batch that GPyTorch would give it."""
        if law.loc.shape[-2] > 1 or self.curve is not None:
            raise InputError(
                "This model's law is a mixture, or is transformed, so it is not a Student law. "
                "Use model.posterior(X) or model.predict(X)."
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
        curve = None if self.curve is None else self.curve[..., outputs, draws, :]
        return type(self)(self.centre[..., outputs, :, :], self.unit[..., outputs, :, :], curve)
