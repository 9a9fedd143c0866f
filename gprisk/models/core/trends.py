"""The trend's basis f(x), whose coefficients have a flat prior."""

from collections.abc import Callable, Collection, Sequence
from typing import TypeAlias

import torch
from torch import Tensor, nn

from gprisk.errors import InputError, check_choice
from gprisk.numerics.arguments import as_tensor, find_column
from gprisk.numerics.linalg import inverse_of_lower
from gprisk.numerics.spread import mean_and_std

TrendChoice: TypeAlias = str | Sequence[int | str] | Callable[[Tensor], Tensor]


class RepeatedTerms(InputError):
    """The trend's terms are linearly dependent at the runs of the studies marked in `studies`."""

    def __init__(self, studies: Tensor) -> None:
        super().__init__(
            "trend: its terms repeat each other at these runs, so they cannot be told apart. "
            "Use fewer terms, as a list of the inputs that it is linear in, or runs with more "
            "distinct values."
        )
        self.studies = studies


class Trend(nn.Module):
    """Maps `... x studies x m x D` points to `... x studies x m x p` basis values.

    A user's basis is called on `k x D` points in their own units, and returns `k x p`. The
    `indicators` of categories get no terms, and `restored` gives a user's basis their codes back.
    """

    centre: Tensor
    inverse_spread: Tensor
    columns: Tensor
    mixing: Tensor | None

    def __init__(
        self,
        choice: TrendChoice,
        runs: Tensor,
        indicators: Collection[int] = (),
        restored: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.restored = restored
        runs = runs.detach()
        self.function = choice if callable(choice) else None
        self.quadratic = isinstance(choice, str) and choice == "quadratic"
        centre, spread = mean_and_std(runs)
        varies = (spread > 0).reshape(-1, runs.shape[-1]).any(0).tolist()
        columns = [at for at in _linear_columns(choice, len(varies)) if varies[at]]
        columns = [at for at in columns if at not in indicators]
        self.choice = choice if isinstance(choice, str) else None if callable(choice) else columns
        inverse_spread = torch.where(spread > 0, 1 / spread, 0)
        self.register_buffer("centre", centre[..., None, :], persistent=False)
        self.register_buffer("inverse_spread", inverse_spread[..., None, :], persistent=False)
        self.register_buffer("columns", runs.new_tensor(columns).long(), persistent=False)
        self.register_buffer("mixing", None, persistent=False)
        basis = self(runs)
        self.size = basis.shape[-1]
        _check_enough_runs(runs.shape[-2], self.size)
        if self.function is not None or columns:
            self.mixing = _orthonormalising(basis)

    def forward(self, points: Tensor) -> Tensor:
        if self.function is not None:
            basis = _user_basis(self.function, self.restored(points) if self.restored else points)
        elif not len(self.columns):
            return torch.ones_like(points[..., :1])
        else:
            x = ((points - self.centre) * self.inverse_spread).index_select(-1, self.columns)
            terms = [torch.ones_like(x[..., :1]), x]
            if self.quadratic:
                terms += [x[..., at : at + 1] * x[..., at:] for at in range(x.shape[-1])]
            basis = torch.cat(terms, -1)
        return basis if self.mixing is None else basis @ self.mixing


def _linear_columns(
    choice: TrendChoice, count: int, names: Sequence[str] | None = None
) -> list[int]:
    if callable(choice):
        return []
    if isinstance(choice, list | tuple):
        return sorted({find_column("trend", key, names, count) for key in choice})
    check_choice("trend", choice, ("constant", "linear", "quadratic"))
    return [] if choice == "constant" else list(range(count))


def _user_basis(function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    flat = points.reshape(-1, points.shape[-1])
    basis = as_tensor(function(flat), "the trend's value", device=points.device)
    if basis.dim() not in (1, 2) or len(basis) != len(flat):
        raise InputError(
            f"trend: the basis gave the shape {tuple(basis.shape)} for {len(flat)} points. "
            "Return one row for each point, and one column for each function."
        )
    return basis.reshape(*points.shape[:-1], basis.shape[1] if basis.dim() == 2 else 1)


def term_count(choice: TrendChoice, points: Tensor, names: Sequence[str]) -> int:
    """Return p, the number of the trend's terms, if every input varies. `points` is `m x D`."""
    if callable(choice):
        return _user_basis(choice, points).shape[-1]
    linear = len(_linear_columns(choice, len(names), names))
    return 1 + linear + (linear * (linear + 1) // 2 if choice == "quadratic" else 0)


def runs_to_fit(terms: int) -> int:
    """Return the fewest runs that a fit can take: they leave it one degree of freedom."""
    return terms + 2


def runs_for_variance(terms: int) -> int:
    """Return the fewest runs for which predictions have a finite variance, which takes ν = 3."""
    return terms + 4


def _check_enough_runs(runs: int, size: int) -> None:
    if runs < runs_to_fit(size):
        way = "Add runs." if size == 1 else 'Add runs, or use trend="constant".'
        needing = "a fit" if size == 1 else f"a trend of {size} terms"
        raise InputError(
            f"Too few runs: {runs} given, and {needing} needs at least {runs_to_fit(size)}. {way}"
        )


def _orthonormalising(basis: Tensor) -> Tensor:
    """Return the `p x p` matrix that makes the basis orthonormal at the runs.

    It spans the same trends, and keeps FᵀK⁻¹F well conditioned in any units.
    """
    if not basis.isfinite().all():
        raise InputError("trend: the basis is not finite at every run. Check its formula.")
    sizes = basis.norm(dim=-2, keepdim=True).clamp_min(1e-300)
    triangle = torch.linalg.qr(basis / sizes, mode="r").R
    repeated = (triangle.diagonal(dim1=-2, dim2=-1).abs() < 1e-12).any(-1)
    if repeated.any():
        raise RepeatedTerms(repeated)
    return inverse_of_lower(triangle.mT).mT / sizes.mT * basis.shape[-2] ** 0.5
