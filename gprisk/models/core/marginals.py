"""The marginal predictive distribution of each output at each point."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.core.multivariate import variance_of
from gprisk.models.core.warps import OutputScale
from gprisk.numerics.arguments import as_tensor, check_level
from gprisk.numerics.devices import tile_size
from gprisk.numerics.linalg import broadcast_shapes
from gprisk.numerics.memory import joined_tiles
from gprisk.numerics.roots import first_reaching_zero
from gprisk.numerics.student import Dof, for_each_dof, student_cdf, student_quantile

LEAST_SQUARED_SCALE = 1e-300
FARTHEST = 700.0
"""On the asinh scale, a quantile is sought no farther out than this."""

PROBIT_TOLERANCE = 1e-12

AT_CENTRE = -1e-100
"""The latent location of a component whose value is exactly its scale's centre. It lies just below
0, so that the cdf there is 1."""


@dataclass(frozen=True, repr=False)
class Marginals:
    """Mixtures of Student distributions over the draws of the hyperparameters.

    Results and arguments are shaped like Y: `... x m x outputs`, or `... x m` when Y had no axis
    for its output. The stored tensors are latent, `... x outputs x draws x m`. `dof` is a number,
    or a tensor that broadcasts to `... x outputs x draws` if it is not the same for all.
    """

    dof: Dof
    _location: Tensor
    _squared_scale: Tensor
    _weights: Tensor
    _scale: OutputScale
    _flat: bool
    _ends: tuple[Tensor, Tensor] | None = None  # each draw's floor and ceiling, in the user's units

    @property
    def mean(self) -> Tensor:
        """The mean. With ν = 1 none exists, and this is the centre of the distribution.

        A warped output has no moments either, so predict it by the `median`. Its `mean` and
        `variance` are those of warped normal distributions with the same latent variance.
        """
        return self._like_y(self._mixed(self._moments[0]))

    @property
    def median(self) -> Tensor:
        """The value that Y is as likely to lie above as below."""
        return self.icdf(0.5)

    @property
    def variance(self) -> Tensor:
        """The variance, which is infinite up to ν = 2."""
        means, within = self._moments
        return self._like_y(self._mixed(within + (means - self._mixed(means)).square()))

    def cdf(self, value: Any) -> Tensor:
        """Return P(Y ≤ value)."""
        return self._like_y(self._cdf(self._from_y(value, "value")))

    def cdf_range(self, value: Any) -> tuple[Tensor, Tensor]:
        """Return P(Y < value) and P(Y ≤ value), which differ at a flag's or a plateau's values."""
        values = self._from_y(value, "value")
        is_there = (self._squared_scale == 0) & (self._scale.centre == values)
        atom = self._mixed(is_there & (self._location == AT_CENTRE))
        return self._like_y(self._cdf(values, strictly=True) - atom), self._like_y(
            self._cdf(values)
        )

    def icdf(self, probability: Any) -> Tensor:
        """Return the value that Y stays below with this probability."""
        level = self._from_y(probability, "probability")
        if not ((level >= 0) & (level <= 1)).all():
            raise InputError("probability: a value is outside 0 to 1. Give 0.95 for 95%.")
        standard = for_each_dof(self.dof, partial(student_quantile, level), 1)
        if self._location.shape[-2] == 1:
            return self._like_y(self._in_units(self._location + self._spread * standard))
        shape = broadcast_shapes(self._location.shape, standard.shape)
        size = max(4 * tile_size(level.device) // max(shape[:-1].numel(), 1), 1)
        spans = (slice(start, start + size) for start in range(0, max(shape[-1], 1), size))
        tiles = ([self._at(x)._quantile(_taken(level, x), _taken(standard, x))] for x in spans)
        return self._like_y(joined_tiles(tiles, shape[-1])[0])

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Return the ends of the equal-tailed interval that holds Y with probability `level`."""
        tail = (1 - check_level("level", level)) / 2
        return self.icdf(tail), self.icdf(1 - tail)

    def to_dict(self) -> dict[str, Any]:
        low, high = self.interval(0.9)
        return {
            "median": self.median.tolist(),
            "level": 0.9,
            "interval": [low.tolist(), high.tolist()],
        }

    def __repr__(self) -> str:
        dofs = " or ".join(f"{dof:g}" for dof in torch.as_tensor(self.dof).unique().tolist())
        return f"Marginals(shape={tuple(self.mean.shape)}, dof={dofs})"

    def _quantile(self, level: Tensor, standard: Tensor) -> Tensor:
        """Return the mixtures' quantiles, given the `standard` ones of their components.

        A quantile lies between those of the components. It is sought on an asinh scale, because a
        warped component's may be very far out, and in probits, in which the cdf is nearly straight.
        """
        ends = self._in_units(self._location + self._spread * standard)
        centre, unit = self._scale.centre[..., :1, :], self._scale.unit[..., :1, :]
        places, wanted = ((ends - centre) / unit).asinh().clamp(-FARTHEST, FARTHEST), _probit(level)

        def excess(place: Tensor, at: Tensor | slice) -> Tensor:
            return _probit(self._at(at)._cdf(centre + unit * place.sinh())) - _taken(wanted, at)

        low, high = places.amin(-2, keepdim=True), places.amax(-2, keepdim=True)
        with torch.no_grad():
            found = first_reaching_zero(excess, low, high, PROBIT_TOLERANCE).where(level < 1, high)
        between = centre + unit * found.sinh()
        if ends.requires_grad:
            between = self._with_gradient(between.detach(), level)
        # A component without spread has all its weight at one value, which is returned exactly.
        miss, nearest = (places - found).abs().min(-2, keepdim=True)
        is_there = miss < 1e-14 * (1 + found.abs())
        return torch.where(is_there, ends.gather(-2, nearest), between)

    def _with_gradient(self, quantile: Tensor, level: Tensor) -> Tensor:
        """Attach the gradient that follows from cdf(quantile) = level."""
        moving = quantile.clone().requires_grad_()
        (density,) = torch.autograd.grad(self._cdf(moving).sum(), moving)
        excess = self._cdf(quantile) - level
        return quantile - (excess - excess.detach()) * (1 / density).nan_to_num(0, 0, 0)

    def _at(self, points: Tensor | slice) -> "Marginals":
        """Return the marginals at some of the m points."""
        names = "_location", "_squared_scale", "_weights"
        parts: dict[str, Any] = {name: _taken(getattr(self, name), points) for name in names}
        return replace(self, **parts)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        """Each draw's mean and variance, in the user's units."""
        both = for_each_dof(
            self.dof,
            lambda dof: torch.stack(torch.broadcast_tensors(*self._moments_at(dof)), -1),
            2,
        )
        return both[..., 0], both[..., 1]

    def _moments_at(self, dof: float) -> tuple[Tensor, Tensor]:
        centres = self._in_units(self._location)
        latent = variance_of(self._squared_scale, dof)
        if (self._scale.is_linear and self._ends is None) or dof <= 2:
            return centres, latent * self._scale.unit.square()
        # The Gauss-Hermite rule of three points has the weight 1/6 at ±√3.
        reach = (3 * latent + LEAST_SQUARED_SCALE).sqrt()
        down, up = (self._in_units(self._location + x) - centres for x in (-reach, reach))
        shift = (down + up) / 6
        return centres + shift, (down.square() + up.square()) / 6 - shift.square()

    @property
    def _spread(self) -> Tensor:
        return self._squared_scale.clamp_min(LEAST_SQUARED_SCALE).sqrt()

    def _in_units(self, latent: Tensor) -> Tensor:
        values = self._scale.from_latent(latent)
        return values if self._ends is None else values.clamp(*self._ends)

    def _cdf(self, value: Tensor, *, strictly: bool = False) -> Tensor:
        """Return P(Y ≤ value). If `strictly`, it leaves out a floor or a ceiling at that value."""
        distance = (self._scale.to_latent(value) - self._location) / self._spread
        each = for_each_dof(self.dof, partial(student_cdf, distance), 1)
        if self._ends is not None:
            has_floor, has_ceiling = (
                value > end if strictly else value >= end for end in self._ends
            )
            each = (each * has_floor).masked_fill(has_ceiling, 1)
        return self._mixed(each)

    def _mixed(self, values: Tensor) -> Tensor:
        return (self._weights * values).sum(-2, keepdim=True)

    def _like_y(self, values: Tensor) -> Tensor:
        """Turn `... x outputs x 1 x m` values into the shape of Y."""
        return values[..., 0, 0, :] if self._flat else values[..., 0, :].mT

    def _from_y(self, values: Any, argument: str) -> Tensor:
        """Turn a user's values, shaped like Y, into `... x outputs x 1 x m`."""
        tensor = as_tensor(values, argument, device=self._location.device)
        if self._flat:
            return torch.atleast_1d(tensor)[..., None, None, :]
        return torch.atleast_2d(tensor).mT[..., None, :]


def _taken(values: Tensor, points: Tensor | slice) -> Tensor:
    """Return `... x m` values at some of the points. Values that all points share are kept."""
    return values if values.shape[-1] == 1 else values[..., points]


def _probit(probability: Tensor) -> Tensor:
    return torch.special.ndtri(probability.clamp(1e-300, 1 - 1e-16))
