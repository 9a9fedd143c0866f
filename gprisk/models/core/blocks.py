"""The hyperparameters of the built-in kernels. A new one is a `Block` here, listed in `BLOCKS`.

The search, the averaging, the model, its likelihood and its saved file all read that list.
Priors are weak: they settle only what the runs leave open.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gprisk.models.core.parameters import (
    KINKED,
    RANK,
    SIDE,
    Block,
    ChainRule,
    Derivative,
    InputMap,
    Layout,
    Prior,
)
from gprisk.models.core.warps import Normalised, normalised, straightened

NUGGET_FLOOR = 1e-11
"""The least nugget. It keeps K + g·I factorisable for nearly any runs."""

MOST_ROUNDING = 1e-3
"""That floor stands for rounding only up to this share of the runs' std. Any more is noise."""

BLUR = 3e-5
"""The search sees the runs with errors of this share of their std: see `Objective.blur`."""

SET_ASIDE = 30.0
"""A log length scale so long that its input has no effect. The kernel leaves that input out."""


class LengthScales(Block):
    """The log of each input's length scale, in units of its usual length, 2·√D·std."""

    name = "log_length"
    prior = Prior(0.0, 1.7, -7.0, 9.0)
    """Without a prior, the length scales of a rough kernel would grow without end."""

    def priors(self, layout: Layout) -> list[Prior]:
        return [self.prior] * layout.inputs

    def initial(self, layout: Layout) -> list[float]:
        return [-1.0] * layout.inputs

    def penalty(self, entries: Tensor, layout: Layout) -> Tensor:
        """An input that is set aside has no length scale, so no prior draws it back."""
        return super().penalty(entries.masked_fill(entries >= SET_ASIDE, 0), layout)

    def input_map(self, value: Tensor, inverse_unit: Tensor) -> InputMap:
        return partial(torch.mul, other=(inverse_unit * (-value).exp())[..., None, :])

    def derivative(self, chain: ChainRule, value: Tensor, layout: Layout) -> Derivative:
        z = chain.coordinates[self.name].mT
        each = -chain.through_coordinates(z, z)
        if layout.inputs == layout.dimension:
            return each
        sums = z.new_tensor(np.eye(layout.inputs)[:, list(layout.owners)])
        return Derivative(each.gradient @ sums.mT, sums @ each.moves)

    def describe(self, value: Tensor, inverse_unit: Tensor) -> dict[str, Any]:
        return {"length_scales": _lengths(value, inverse_unit).tolist()}


class Shape(Block):
    """The raw shape parameter of the gamma-exponential and the rational quadratic kernel."""

    name = "raw_shape"

    def priors(self, layout: Layout) -> list[Prior]:
        return [Prior(1.0, 2.0, -2.0, 24.0)]

    def shaped(self, entries: Tensor, dimension: int) -> Tensor:
        return entries[..., 0]

    def derivative(self, chain: ChainRule, value: Tensor, layout: Layout) -> Derivative:
        if chain.by_shape is None:
            return chain.no_effect(1)
        return chain.through_matrix(chain.by_shape)

    def describe(self, value: Tensor, inverse_unit: Tensor) -> dict[str, Any]:
        return {}  # its name and its scale are the profile's


class NoiseLevel(Block):
    """The log of a fitted nugget. If the noise is known, it is log(1/σ²): see `Nugget`."""

    name, in_kernel = "log_noise", False

    def priors(self, layout: Layout) -> list[Prior]:
        if layout.noise == "fitted":  # the prior favours a simulator without noise
            return [Prior(math.log(NUGGET_FLOOR), 12.0, -90.0, 5.0)]
        return [Prior(0.0, 12.0, -25.0, 15.0)]

    def initial(self, layout: Layout) -> list[float]:
        return [-14.0 if layout.noise == "fitted" else 0.0]

    def shaped(self, entries: Tensor, dimension: int) -> Tensor:
        return entries[..., 0]

    def log_noise(self, value: Tensor) -> Tensor:
        return value[..., None]

    def derivative(self, chain: ChainRule, value: Tensor, layout: Layout) -> Derivative:
        own = chain.through_log_noise(torch.ones_like(value)[:, None, None])
        return own + chain.through_log_precision() if layout.noise == "known" else own


class MinorInputs(Block):
    """Two log length scales that all the inputs share: one for their values, one for their squares.

    Only a fit to many inputs has them: see `sparsity`. Where they are long, they add a linear term
    and a square for each input, with coefficients of one size. The first is folded into a fitted
    kernel's `LengthScales`, so only the second adds coordinates. Both are `SET_ASIDE` if the minor
    inputs have no effect.
    """

    name, optional = "minor", True

    def priors(self, layout: Layout) -> list[Prior]:
        return [Prior(2.0, 3.0, -3.0, 14.0)] * (2 * layout.has_minor)

    def input_map(self, value: Tensor, inverse_unit: Tensor) -> InputMap:
        # √(2D) gives the square of a normal input the same std as its value.
        factor = inverse_unit.square() * (2 * inverse_unit.shape[-1]) ** 0.5 / value[..., 1:].exp()
        return lambda centred: centred.square() * factor[..., None, :]

    def derivative(self, chain: ChainRule, value: Tensor, layout: Layout) -> Derivative:
        """The search gives its two parts of r², `r x 2 x n x n`, in place of its coordinates."""
        parts = chain.coordinates[self.name].unbind(1)
        return Derivative.joined([chain.through_matrix(-2 * chain.by_distance * x) for x in parts])

    def describe(self, value: Tensor, inverse_unit: Tensor) -> dict[str, Any]:
        if not value.numel():
            return {}
        return {"minor_inputs": "set_aside" if value.min() >= SET_ASIDE else "shared"}


class OutputWarp(Block):
    """A shifted Box-Cox transform of the output: its power λ, and the log of its gap.

    The gap is the distance from the nearest run to the transform's origin, in stds of the runs.
    """

    name, in_kernel, optional = "warp", False, True

    def priors(self, layout: Layout) -> list[Prior]:
        if layout.transform in ("log", "boxcox"):  # the origin is at 0, so the gap is held
            power = Prior(0, 1, 0, 0) if layout.transform == "log" else Prior(1.0, 1.0, -2.0, 3.0)
            return [power, Prior(-1.0, 2.5, -1.0, -1.0)]
        # Below λ = 0 the transform is bounded, which only a user who asks for it gets.
        return [Prior(1.0, 1.0, 0.0, 3.0), Prior(-1.0, 2.5, -25.0, 3.0)]

    def used(self, forms: np.ndarray, layout: Layout) -> np.ndarray:
        return 2 * (np.abs(forms[..., SIDE]) == 1)

    def features(self, forms: np.ndarray, layout: Layout) -> np.ndarray:
        return (np.abs(forms[..., SIDE]) == 1) * (layout.transform == "auto")

    def gap(self, value: Tensor, layout: Layout) -> Tensor:
        """Map `... x 2` values to their gaps, `... x 1`."""
        return value[..., 1:].exp() * (layout.transform == "auto")

    def apply(self, heights: Tensor, sides: Tensor, value: Tensor, layout: Layout) -> Normalised:
        """Warp the runs of r candidates. `sides` is `r x 1`, and `value` is `r x 2`.

        `heights` is `r x n x 2`: each output's distance from the lower end, and from the upper.
        """
        heights = torch.where(sides < 0, heights[..., 1], heights[..., 0])
        warped = normalised(heights, self.gap(value, layout), value[:, :1])
        return warped._replace(
            values=sides * warped.values, by_parameters=sides[..., None] * warped.by_parameters
        )

    def derivative(self, chain: ChainRule, value: Tensor, layout: Layout) -> Derivative:
        warped = chain.warped.get(self.name)
        return chain.no_effect(2) if warped is None else chain.through_warp(warped, layout)


class Kink(Block):
    """A change of the output's slope at a knot: see `straightened`, whose parameters it holds.

    The knot and the width are in stds of the runs. The prior on the width favours a sharp kink.
    """

    name, in_kernel, optional = "kink", False, True

    def priors(self, layout: Layout) -> list[Prior]:
        return [Prior(0.0, 2.0, -80.0, 80.0), Prior(0.0, 2.0, -8.0, 8.0), Prior(-7, 3, -16, 0.5)]

    def used(self, forms: np.ndarray, layout: Layout) -> np.ndarray:
        return 3 * self.features(forms, layout)

    def features(self, forms: np.ndarray, layout: Layout) -> np.ndarray:
        return (forms[..., SIDE] == KINKED).astype(int)

    def apply(self, targets: Tensor, value: Tensor) -> Normalised:
        """Warp `... x n` standardised runs by a `value` that is `... x 3`."""
        return straightened(targets, *value.split(1, -1))

    def derivative(self, chain: ChainRule, value: Tensor, layout: Layout) -> Derivative:
        warped = chain.warped.get(self.name)
        return chain.no_effect(3) if warped is None else chain.through_warp(warped, layout)


class Directions(Block):
    """Learned directions v, `rank x D`, in inverse usual lengths. Each adds (v·Δx)² to r²."""

    name, optional = "directions", True

    def priors(self, layout: Layout) -> list[Prior]:
        return [Prior(0.0, 3.0, -200.0, 200.0)] * (layout.rank * layout.dimension)

    def used(self, forms: np.ndarray, layout: Layout) -> np.ndarray:
        return forms[..., RANK] * layout.dimension

    def features(self, forms: np.ndarray, layout: Layout) -> np.ndarray:
        return forms[..., RANK]

    def shaped(self, entries: Tensor, dimension: int) -> Tensor:
        return entries.unflatten(-1, (entries.shape[-1] // dimension, dimension))

    def input_map(self, value: Tensor, inverse_unit: Tensor) -> InputMap:
        return partial(torch.matmul, other=(value * inverse_unit[..., None, :]).mT)

    def derivative(self, chain: ChainRule, value: Tensor, layout: Layout) -> Derivative:
        each = chain.coordinates[self.name].mT.split(1, 1)
        return Derivative.joined([chain.through_coordinates(z, chain.points.mT) for z in each])

    def describe(self, value: Tensor, inverse_unit: Tensor) -> dict[str, Any]:
        return {"directions": [row for row in (value * inverse_unit).tolist() if any(row)]}


NOISE_LEVEL, MINOR, OUTPUT_WARP, KINK = NoiseLevel(), MinorInputs(), OutputWarp(), Kink()
BLOCKS: list[Block] = [LengthScales(), Shape(), NOISE_LEVEL, MINOR, OUTPUT_WARP, KINK, Directions()]

FIRST_BLOCKS = ["log_length", "raw_shape", "log_noise", "warp", "directions"]
"""The blocks, in their order, of a stored warm start that does not name its own. In the Markov
chains they share one stream of random numbers. Any other block has its own stream, so that it
changes no seeded result of a fit that does not use it."""


def _lengths(log_lengths: Tensor, inverse_unit: Tensor) -> Tensor:
    """Return length scales in the inputs' units. They are infinite for those without effect."""
    return (log_lengths.exp() / inverse_unit).masked_fill(log_lengths >= SET_ASIDE, torch.inf)


def switched_on(values: Mapping[str, Tensor]) -> list[tuple[Block, Tensor]]:
    """Return each block that has entries among `values`, with its value."""
    held = [(block, values[block.name]) for block in BLOCKS if block.name in values]
    return [(block, value) for block, value in held if value.numel()]


def noise_of(values: Mapping[str, Tensor], variances: Tensor) -> Tensor:
    """Return the runs' nugget above its floor, `batch x n`. `variances` is the v of `Nugget`."""
    for block, value in switched_on(values):
        if (log_noise := block.log_noise(value)) is not None:
            variances = variances * log_noise.exp()
    return variances
