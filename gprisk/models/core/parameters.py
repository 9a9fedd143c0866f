"""What a block of hyperparameters is, and where each block sits in a vector of them.

The blocks themselves are in `blocks.py`. Their values are raw: unconstrained, and free of the
user's units. An input is measured in usual lengths, 2·√D times its std over the runs.

Beside its vector, a set of hyperparameters has a discrete form: three integers, which are the
kernel's family; the output's warp, which is the side of the runs on which a Box-Cox transform has
its origin (+1 below, −1 above), or `KINKED`, or 0 for none; and the rank, which is the number of
learned directions.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from gprisk.models.core.kriging import Kriging
from gprisk.models.core.warps import Normalised

FAMILY, SIDE, RANK = FORM = range(3)
"""The places of the three parts of a form."""

KINKED = 2


class Prior(NamedTuple):
    """A normal prior on a raw hyperparameter, and the bounds within which it is searched."""

    mean: float
    std: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Derivative:
    """The derivative of the criterion by k hyperparameters, for r candidates with n runs each."""

    gradient: Tensor  # r x k
    moves: Tensor  # v = ∂K·α − ∂y, from which the curvature follows: r x k x n

    def __add__(self, other: Self) -> Self:
        return type(self)(self.gradient + other.gradient, self.moves + other.moves)

    def __neg__(self) -> Self:
        return type(self)(-self.gradient, -self.moves)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """Return the derivative by the hyperparameters of all the `parts`, in their order."""
        gradients, moves = [part.gradient for part in parts], [part.moves for part in parts]
        return cls(torch.cat(gradients, 1), torch.cat(moves, 1))


@dataclass(frozen=True)
class ChainRule:
    """Turns a block's effect on K or on y into the `Derivative` of the criterion.

    For a change ∂K the criterion changes by tr(Q·∂K), with Q = P − ααᵀ/σ², where P is the
    precision and α = Py (Rasmussen and Williams 2006, equation 5.9).
    """

    kriging: Kriging
    q: Tensor  # Q: r x n x n
    variance: Tensor  # σ²: r x 1 x 1
    count: int  # the divisor of S in σ²
    points: Tensor  # the runs, in usual lengths: r x n x D
    coordinates: Mapping[str, Tensor]  # what each block makes of them: r x n x columns
    targets: Tensor  # y: r x n
    noise: Tensor  # the nugget above its floor: r x n
    by_distance: Tensor  # ∂K/∂r², with a zero diagonal: r x n x n
    by_shape: Tensor | None  # ∂K by the shape parameter, or None if no candidate has one
    warped: Mapping[str, Normalised]  # what each warp that some candidate has makes of the targets

    def no_effect(self, size: int) -> Derivative:
        """Return the derivative by hyperparameters that these candidates do not use."""
        moves = torch.zeros_like(self.targets)[:, None].expand(-1, size, -1)
        return Derivative(moves[..., 0], moves)

    def through_matrix(self, change: Tensor) -> Derivative:
        """Return the derivative by one hyperparameter, given its ∂K, `r x n x n`."""
        gradient = torch.linalg.vecdot(self.q, change).sum(-1, keepdim=True)
        return Derivative(gradient, self.kriging.weights @ change)

    def through_coordinates(self, z: Tensor, change: Tensor) -> Derivative:
        """Return the derivative by k hyperparameters that each move one coordinate of the runs.

        `z` holds those coordinates and `change` their ∂z, each `r x k x n`. `z` may be `r x 1 x n`,
        if all move the same one. ∂r²ᵢₖ = 2(zᵢ − zₖ)(∂zᵢ − ∂zₖ).
        """
        gradient = _pair_sums(self._q_by_distance, z, change, None).sum(-1)
        moves = _pair_sums(self.by_distance, z, change, self.kriging.weights)
        return Derivative(2 * gradient, 2 * moves)

    def through_log_noise(self, change: Tensor) -> Derivative:
        """Return the derivative, given that of each run's log noise variance, `r x k x n`."""
        noise = self.noise[:, None] * change
        gradient = (self.q.diagonal(dim1=-2, dim2=-1)[:, None] * noise).sum(-1)
        return Derivative(gradient, self.kriging.weights * noise)

    def through_targets(self, change: Tensor) -> Derivative:
        """Return the derivative, given ∂y, `r x k x n`."""
        return Derivative((2 * self.kriging.weights / self.variance * change).sum(-1), -change)

    def through_warp(self, warped: Normalised, layout: "Layout") -> Derivative:
        """Return the derivative by the parameters of a warp."""
        own = self.through_targets(warped.by_parameters)
        if layout.noise != "known":
            return own
        # Known noise is in the user's units, so the warp's slope scales it.
        return own + self.through_log_noise(2 * warped.log_slopes_by_parameters)

    def through_log_precision(self) -> Derivative:
        """Return the derivative by log(1/σ²), when σ is a hyperparameter."""
        gradient = self.kriging.residual_norm2[:, None] / self.variance[:, 0] - self.count
        return Derivative(gradient, -self.targets[:, None])

    @cached_property
    def _q_by_distance(self) -> Tensor:
        return self.q * self.by_distance


def _pair_sums(matrix: Tensor, a: Tensor, b: Tensor, vector: Tensor | None) -> Tensor:
    """Return Σₖ Mᵢₖ·(aᵢ − aₖ)(bᵢ − bₖ)·vₖ for each row of a and b, `r x rows x n`.

    M is symmetric, and v is `r x 1 x n`, or None for ones.
    """
    terms = [torch.ones_like(a[:, :1]), a, a * b] + ([] if a is b else [b])
    stacked = torch.cat(terms, -2)
    sums = (stacked if vector is None else stacked * vector) @ matrix
    plain, of_a, of_both, *of_b = sums.split([term.shape[-2] for term in terms], -2)
    return terms[2] * plain - b * of_a - a * (of_b[0] if of_b else of_a) + of_both


InputMap = Callable[[Tensor], Tensor]
"""Maps centred points, `... x m x D`, to some of the kernel's coordinates, `... x m x columns`."""


class Block:
    """A group of hyperparameters: its name, priors, bounds, effect and derivative.

    A subclass states its effect by `input_map` or `log_noise`. A block whose value has no
    entries is switched off, and that is what a saved model without the block gets.
    """

    name: str
    """The key of its value. The kernel stores the value under this name, so it is kept for good."""

    in_kernel = True
    """Whether the kernel stores the value. `Nugget` stores the noise, and the model the warp."""

    optional = False
    """Whether only some forms use it. Those pay an Occam penalty: see `search/descent.py`."""

    def priors(self, layout: "Layout") -> list[Prior]:
        """Return the prior and the bounds of each of its entries."""
        raise NotImplementedError

    def derivative(self, chain: ChainRule, value: Tensor, layout: "Layout") -> Derivative:
        """Return the criterion's derivative by each entry of `value`."""
        raise NotImplementedError

    def input_map(self, value: Tensor, inverse_unit: Tensor) -> InputMap | None:
        """Return the map to the coordinates that it adds to the kernel's distance, if any.

        Centred points times `inverse_unit`, `... x D`, are in usual lengths.
        """
        return None

    def log_noise(self, value: Tensor) -> Tensor | None:
        """Return what it adds to the log of the runs' noise variance, if anything."""
        return None

    def used(self, forms: np.ndarray, layout: "Layout") -> np.ndarray:
        """Return how many of its first entries each of `... x 3` forms uses."""
        return np.full(forms.shape[:-1], len(self.priors(layout)))

    def features(self, forms: np.ndarray, layout: "Layout") -> np.ndarray:
        """Return how many optional features, such as directions, each of `... x 3` forms has.

        The score of a form has a prior penalty for each.
        """
        return np.zeros(forms.shape[:-1], int)

    def shaped(self, entries: Tensor, dimension: int) -> Tensor:
        """Return its value, as a view of its `... x k` entries."""
        return entries

    def initial(self, layout: "Layout") -> list[float]:
        """Return its entries in a model that has not been fitted."""
        return [prior.mean for prior in self.priors(layout)]

    def describe(self, value: Tensor, inverse_unit: Tensor) -> dict[str, Any]:
        """Return its entries of `model.describe()`, given the value and the units of one draw."""
        return {self.name: value.tolist()}

    def penalty(self, entries: Tensor, layout: "Layout") -> Tensor:
        """Map `... x k` entries to −2 log prior, up to a constant, with shape `...`."""
        mean, std, *_ = entries.new_tensor(self.priors(layout)).mT
        return ((entries - mean) / std).square().sum(-1)


@dataclass(frozen=True)
class Layout:
    """The places of the blocks in a raw vector, and the choices of a fit that they depend on.

    The optional blocks come last, so that a vector can end before those that no form uses.
    """

    blocks: tuple[Block, ...]
    dimension: int
    noise: str = "fitted"  # or "known" or "none": see `Nugget`
    transform: str = "none"  # as in `fit`
    rank: int = 0  # the most directions that are tried
    owners: tuple[int, ...] = ()  # the input that each column belongs to, if some have several
    has_minor: bool = False  # whether the block `MinorInputs` is switched on

    @property
    def inputs(self) -> int:
        """The number of inputs. A category is one input, with a column for each of its levels."""
        return max(self.owners) + 1 if self.owners else self.dimension

    @cached_property
    def places(self) -> list[tuple[Block, slice]]:
        """Each block, with its slice of the vector."""
        places, start = [], 0
        for block in sorted(self.blocks, key=lambda block: block.optional):
            places.append((block, slice(start, start := start + len(block.priors(self)))))
        return places

    @cached_property
    def priors(self) -> np.ndarray:
        """The means, stds, lower bounds and upper bounds of the whole vector, `4 x size`."""
        return np.array([row for block, _ in self.places for row in block.priors(self)], float).T

    @cached_property
    def plain_size(self) -> int:
        """The number of entries that every form uses."""
        return max(place.stop for block, place in self.places if not block.optional)

    def size(self, forms: np.ndarray) -> int:
        """Return the length of the shortest vector that holds all that these forms use."""
        return int(self._used(forms).nonzero()[-1].max()) + 1

    def free(self, forms: np.ndarray) -> np.ndarray:
        """Return which entries each of `... x 3` forms can move, `... x size`."""
        return self._used(forms) & (self.priors[2] < self.priors[3])

    def features(self, forms: np.ndarray) -> np.ndarray:
        """Return how many optional features each form has."""
        return np.sum([block.features(forms, self) for block in self.blocks], 0)

    def values(self, raw: Tensor) -> dict[str, Tensor]:
        """Return each block's value by its name, as a view of `... x size` vectors."""
        return {
            block.name: block.shaped(raw[..., place], self.dimension)
            for block, place in self.places
        }

    def by_column(self, raw: Tensor) -> dict[str, Tensor]:
        """Return the `values` as a kernel takes them, with a length scale for each column."""
        values = self.values(raw)
        if self.inputs < self.dimension:
            values["log_length"] = values["log_length"][..., list(self.owners)]
        return values

    def _used(self, forms: np.ndarray) -> np.ndarray:
        each = [
            np.arange(place.stop - place.start) < block.used(forms, self)[..., None]
            for block, place in self.places
        ]
        return np.concatenate(each, -1)
