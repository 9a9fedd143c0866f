"""Which outputs are worth a closer look, decided for a whole batch at once and without a fit."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from gprisk.models.core.field import Field
from gprisk.models.discovery import scans
from gprisk.models.discovery.values import (
    beyond_a_gap,
    is_binary,
    is_tied_at_an_end,
    sentinels,
    tied,
)
from gprisk.models.search.blind import coarse_inputs
from gprisk.models.search.references import References
from gprisk.numerics.devices import tile_size
from gprisk.numerics.spread import mean_and_std, rounding_step

LEAST_RUNS = 12
"""Fewer runs cannot tell a jump or a wild run from a curved response."""

LEAST_FOR_SCATTER = 30
"""Fewer runs say next to nothing about the shape of their noise, or how its size varies."""

MOST_SCANNED = 1000
"""The scans cost n² for each proposal. With more runs, only the output's values are looked at."""

ROUGH = 0.03
"""A smooth fit whose leave-one-out errors are below this share of the latent std is left alone."""

SURPRISE = 3.0
"""Runs are strays only if the smooth fit, too, misses one of them by so many predictive scales."""

HINT = 5.0
"""A χ² statistic above this hints at scatter. Less could not outweigh the prior for plain noise."""

PROMISING = -5.0
"""A split is refined if it gains this much. A plane that is a little off gains little."""


class Misfit(NamedTuple):
    """How a smooth fit fares when each run is left out."""

    error: Tensor  # studies x outputs: the root mean square, over the latent std
    typical: Tensor  # the same from the median error, which a few runs do not move
    is_surprise: Tensor  # studies x outputs x n

    @classmethod
    def of(cls, field: Field) -> Self:
        _, location, squared_scale = field.left_out()
        squares, spread = (field.targets - location).square(), field.targets.var(-1, correction=0)
        relative = (field.weights * squares.mean(-1) / (spread + 1e-300)).sum(-1)
        scores = (field.weights[..., None] * squares / (squared_scale + 1e-300)).sum(-2)
        typical = (field.weights * squares.median(-1).values / (spread + 1e-300)).sum(-1)
        return cls(relative.sqrt(), typical.sqrt() / 0.6745, scores > SURPRISE**2)

    @property
    def is_rough(self) -> Tensor:
        return self.error > ROUGH


class Scanned(NamedTuple):
    """Runs as the scans take them."""

    references: References
    points: Tensor
    targets: Tensor

    @classmethod
    def of(cls, X: Tensor, values: Tensor) -> Self:
        """Take `problems x n x D` inputs and `problems x n` values, in the user's units."""
        points, targets = _standardised(X), _standardised(values[..., None])[..., 0]
        return cls(References.at(in_usual_lengths(points)), points, targets)


def in_usual_lengths(points: Tensor) -> Tensor:
    """Return standardised points as the reference kernels take them."""
    return points / (2 * points.shape[-1] ** 0.5)


def can_be_scanned(X: Tensor) -> Tensor:
    """Whether the `... x n x D` runs of each study can show a jump or a stray run, `...`."""
    runs, dimension = X.shape[-2:]
    is_enough = max(LEAST_RUNS, 2 * dimension + 4) <= runs <= MOST_SCANNED
    return ~is_coarse(X) & is_enough


def is_coarse(X: Tensor) -> Tensor:
    """Whether nearly all the inputs of each study take few levels, as in a factorial design, `...`.

    Two that are sampled finely show the response's shape, beside any corners and categories.
    """
    coarse, varying = coarse_inputs(X).sum(-1), (mean_and_std(X)[1] > 0).sum(-1)
    return (2 * coarse > varying) & (varying - coarse < 2)


def may_scatter(field: Field, values: Tensor) -> Tensor:
    """Whether each output has noise enough, and runs enough, to show its law, `problems`.

    Rounding is not counted as noise. The `values` are flat, `problems x n`.
    """
    heaviest = field.weights.argmax(-1, keepdim=True)
    variance = (field.noise * field.variance).take_along_dim(heaviest, -1).flatten()
    of_rounding = (rounding_step(values) / field.scale.unit.flatten()).square() / 12
    is_noisy = (variance > ROUGH**2) & (variance > 4 * of_rounding)
    return is_noisy & (values.shape[-1] >= LEAST_FOR_SCATTER and field.given_variance is None)


def has_scatter(field: Field, X: Tensor, values: Tensor) -> Tensor:
    """Mark the problems whose leave-one-out errors hint at scatter, for a batch, `problems`.

    The tests are of their skewness, of their kurtosis, and of their squares against the inputs
    (Breusch and Pagan 1979). A warp may hide all three, so it is a hint too.
    """
    _, location, squared_scale = field.left_out()
    errors = field.weights[..., None] * (field.targets - location) * squared_scale.rsqrt()
    z, runs = _standardised(errors.sum(-2).flatten(0, -2)[..., None]), X.shape[-2]
    of_shape = (z**3).mean((1, 2)).square() / 6 + ((z**4).mean((1, 2)) - 3).square() / 24
    of_size = (_standardised(X) * (z.square() - 1)).mean(1).square().sum(-1) / 2
    found = (runs * of_shape > HINT) | (runs * of_size > HINT + 1.5 * X.shape[-1])
    if field.scale.warp is not None:
        found |= (field.weights * (field.scale.warp[..., 2] != 1)).sum(-1).flatten() > 0.5
    return found & may_scatter(field, values)


def are_odd(X: Tensor, values: Tensor) -> Tensor:
    """Mark the problems whose values alone call for a closer look, `problems`.

    They are a flag, or have ties, a sentinel, or a gap that is most of their range. A constant,
    such as the start of a curve, is not odd.
    """
    in_order = values.sort(-1).values
    has_gap = in_order.diff(dim=-1).amax(-1) > 0.5 * (in_order[:, -1] - in_order[:, 0])
    has_ties = is_tied_at_an_end(values) | tied(values).any(-1)
    varies = in_order[:, -1] > in_order[:, 0]
    return (is_binary(values, is_coarse(X)) | has_ties | has_gap) & varies


def suspects(X: Tensor, values: Tensor, misfit: Misfit, seed: int) -> Tensor:
    """Mark the problems, `problems`, whose output may not be smooth. `misfit` is flat too."""
    found = is_binary(values, is_coarse(X))
    for at in (values.abs().amax(-1) >= 99).nonzero()[:, 0].tolist():
        found[at] |= sentinels(values[at]).any()
    if X.shape[-2] < LEAST_RUNS:
        return found
    found |= (
        is_tied_at_an_end(values)
        | tied(values).any(-1)
        | (misfit.is_rough & beyond_a_gap(values).any(-1))
    )
    left = (misfit.is_rough & can_be_scanned(X) & ~found).nonzero()[:, 0]
    size = max(4 * tile_size(X.device) // (X.shape[-2] * max(X.shape[-2], 600)), 1)
    for chunk in left.split(size) if len(left) else ():
        references, _, targets = scanned = Scanned.of(X[chunk], values[chunk])
        has_strays = (scans.strays(references, targets) & misfit.is_surprise[chunk]).any(-1)
        gains = torch.stack([proposal.gain for proposal in scans.splits(*scanned, seed)])
        found[chunk] = has_strays | (gains.amax(0) > PROMISING)
    return found


def _standardised(columns: Tensor) -> Tensor:
    centre, spread = (each[..., None, :] for each in mean_and_std(columns))
    return (columns - centre) * torch.where(spread > 0, 1 / spread, 0)
