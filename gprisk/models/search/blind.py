"""What a coarse design cannot show: polynomial terms that vanish at every run.

With two or three levels of an input, or with one input moved at a time, some squares, cubes and
interactions are aliased with the terms that the runs do determine. No fit or leave-one-out check
can see those combinations, so their coefficients keep their prior, which is as large as the linear
effects. They are added to the kernel, where they change nothing at the runs.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Self

import torch
from torch import Tensor, nn

from gprisk.models.core.field import Field

FEW_LEVELS, HELD_SHARE = 3, 0.4
"""An input is coarse if it has at most so many levels, or one level in this share of the runs."""

LEAST_RUNS, NAMED = 4, 6
MOST_INTERACTING = 32
"""Only so many coarse inputs, those with the largest linear effects, get interactions."""

ALIASED = 1e-10
"""A combination of terms vanishes if its mean square at the runs is below this."""


class BlindTerms(nn.Module):
    """Maps `... x studies x 1 x 1 x m x D` points to the values of k blind terms, `... x m x k`.

    A monomial is the product of three of 1, u₁, …, u_D, where u is an input scaled to ±1.
    """

    BUFFERS = ("centre", "inverse_reach", "factors", "mixing", "stds")
    centre: Tensor  # studies x 1 x 1 x 1 x D
    inverse_reach: Tensor  # the same shape
    factors: Tensor  # studies x J x 3: each monomial's places among those, the same in every study
    mixing: Tensor  # studies x 1 x 1 x J x k
    stds: Tensor  # studies x outputs x draws: the coefficients' prior std, in units of σ

    def __init__(self, *buffers: Tensor) -> None:
        super().__init__()
        for name, buffer in zip(self.BUFFERS, buffers, strict=True):
            self.register_buffer(name, buffer)

    @classmethod
    def like(cls, state: Mapping[str, Tensor], prefix: str, device: torch.device) -> Self | None:
        """Return terms that can load those of a state dictionary, or None if it has none."""
        if prefix + "mixing" not in state:
            return None
        return cls(*(torch.empty_like(state[prefix + x], device=device) for x in cls.BUFFERS))

    @classmethod
    def of(cls, field: Field, indicators: Sequence[int] = ()) -> Self | None:
        """Return the terms to which a field's runs are blind, or None if there are none.

        Nothing lies between the levels of a category, so the columns of its `indicators` have none.
        """
        coarse = coarse_inputs(field.runs)
        for column in indicators:
            coarse[..., column] = False
        if not coarse.any():
            return None
        least, most = field.runs.aminmax(dim=-2, keepdim=True)
        centre, inverse_reach = (least + most) / 2, torch.where(most > least, 2 / (most - least), 0)
        linear = _with_ones((field.runs - centre) * inverse_reach)
        solver = torch.linalg.pinv(linear, rtol=1e-10)
        effects = (field.targets @ solver.mT[..., None, :, :])[..., 1:]
        factors = _monomials(coarse, effects)
        curved = factors[linear.shape[-1] :]
        weights = _prior_weights(coarse, curved)[..., None, :]
        values = _products(linear, curved) * weights
        aliases = solver @ values
        left = values - linear @ aliases
        sizes, vectors = torch.linalg.eigh(left.mT @ left / left.shape[-2])
        vectors = vectors * (sizes < ALIASED)[..., None, :]
        mixing = torch.cat([-aliases @ vectors, weights.mT * vectors], -2)
        mixing = mixing[..., mixing.abs().flatten(0, -2).amax(0) > ALIASED]
        if not mixing.shape[-1]:
            return None
        varying = (most > least).sum(-1, keepdim=True)
        squares = torch.maximum(effects.square().sum(-1), field.targets.var(-1, correction=0))
        return cls(
            *(x[..., None, None, :, :] for x in (centre, inverse_reach)),
            factors.repeat(*field.runs.shape[:-2], 1, 1),
            mixing[..., None, None, :, :],
            (squares / varying / field.variance).sqrt().expand_as(field.weights).clone(),
        )

    def forward(self, points: Tensor) -> Tensor:
        linear = _with_ones((points - self.centre) * self.inverse_reach)
        return _products(linear, self._factors) @ self.mixing

    def matter_at(self, points: Tensor) -> bool:
        """Whether any term is other than 0 at some of these `... x D` points.

        None is if the coarse inputs take only the values that were run, as corners' settings do.
        """
        return bool(self(points.flatten(0, -2)).abs().max() > 100 * ALIASED**0.5)

    def advice(self, names: Sequence[str]) -> str:
        """Say what the runs leave open, and which runs would show it. `names` are the inputs'."""
        curved, pairs = self.unseen()
        gaps, ways = [], []
        if curved:
            listed = _listed([names[at] for at in curved])
            gaps.append(f"how the output bends between the levels of {listed}")
            ways.append("lie between those levels")
        if pairs:
            listed = _listed([f"{names[one]} with {names[other]}" for one, other in pairs])
            gaps.append(f"the interaction of {listed}")
            ways.append("move several inputs at once, in all combinations of directions")
        gap, way = ", or ".join(gaps) or "curved terms", " and that ".join(ways) or "fill the space"
        return (
            f"The runs cannot show {gap}, so the interval is kept wide. Add runs that {way}: "
            "`gprisk suggest` or Inputs.design gives such runs."
        )

    def unseen(self) -> tuple[list[int], list[Sequence[int]]]:
        """Return the inputs whose curvature is left open, and the pairs that may interact."""
        open_terms = self.mixing.square().sum(-1).flatten(0, -2).amax(0) > 1e-3 / MOST_INTERACTING
        monomials = [[at - 1 for at in row if at] for row in self._factors[open_terms].tolist()]
        curved = sorted({row[0] for row in monomials if row[1:] and row[0] == row[1]})
        return curved, [row for row in monomials if len(set(row)) == 2]

    @property
    def _factors(self) -> Tensor:
        return self.factors.flatten(0, -2)[: self.factors.shape[-2]]


def coarse_inputs(runs: Tensor) -> Tensor:
    """Map `studies x n x D` runs to whether each input is coarse, `studies x D`."""
    count = runs.shape[-2]
    if count < LEAST_RUNS:
        return torch.zeros_like(runs[..., 0, :], dtype=torch.bool)
    in_order = runs.sort(-2).values
    tolerance = 1e-9 * (in_order[..., -1:, :] - in_order[..., :1, :])
    levels = 1 + (in_order.diff(dim=-2) > tolerance).sum(-2)
    span = max(int(HELD_SHARE * count), 2)
    is_held = (in_order[..., span:, :] - in_order[..., :-span, :] <= tolerance).any(-2)
    return (levels > 1) & ((levels <= FEW_LEVELS) | is_held)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:NAMED]) + (f" and {len(names) - NAMED} more" if names[NAMED:] else "")


def _with_ones(scaled: Tensor) -> Tensor:
    return torch.cat([torch.ones_like(scaled[..., :1]), scaled], -1)


def _products(linear: Tensor, factors: Tensor) -> Tensor:
    first, second, third = (linear.index_select(-1, column) for column in factors.unbind(-1))
    return first * second * third


def _monomials(coarse: Tensor, effects: Tensor) -> Tensor:
    """Return the `factors` of the constant and the linear terms, and then of the curved ones."""
    dimension = coarse.shape[-1]
    sizes = effects.square().flatten(0, -2).sum(0).tolist()
    inputs = (coarse.reshape(-1, dimension).any(0).nonzero()[:, 0] + 1).tolist()
    strongest = sorted(sorted(inputs, key=lambda at: -sizes[at - 1])[:MOST_INTERACTING])
    rows = [(at, 0, 0) for at in range(dimension + 1)]
    rows += [(at, at, last) for at in inputs for last in (0, at)]
    rows += [(*pair, 0) for pair in combinations(strongest, 2)]
    return torch.tensor(rows, device=coarse.device)


def _prior_weights(coarse: Tensor, curved: Tensor) -> Tensor:
    """Return each curved monomial's prior std, in linear effects, `studies x J`.

    All the interactions together weigh as much as all the squares.
    """
    is_wanted = _products(_with_ones(coarse.double()), curved)
    partners = (coarse.sum(-1, keepdim=True).clamp(2, MOST_INTERACTING) - 1).double()
    return is_wanted * torch.where(curved[:, 0] == curved[:, 1], 1, (2 / partners).sqrt())
