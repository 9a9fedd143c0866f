"""The penalised criterion of the built-in kernels, with its gradient and curvature.

For a change ∂K the criterion changes by tr(Q·∂K), with Q = P − ααᵀ/σ², where P is the precision
and α = Py. The curvature is the average information matrix of Gilmour, Thompson and Cullis
(1995): vᵀPv'/σ² for v = ∂K·α − ∂y. It costs less than the gradient, and is never negative.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from gprisk.models.core import priors
from gprisk.models.core.correlation import mapped, squared_distances_to
from gprisk.models.core.kinds import FieldKind
from gprisk.models.core.kriging import Kriging
from gprisk.models.core.profiles import Families
from gprisk.models.core.warps import Normalised, normalised
from gprisk.models.process.noise import nugget_of
from gprisk.models.search.candidates import FAMILY, SIDE, Parameters, free_parameters, prior_table
from gprisk.numerics.devices import tile_size
from gprisk.numerics.linalg import whiten

PER_RUN = ("points", "basis", "targets", "variances", "heights")


class Solved(NamedTuple):
    """The kriging of r candidates, and what its derivatives need."""

    kriging: Kriging
    given: Tensor | None  # σ², if the noise is known
    z: Tensor  # the runs' coordinates: r x n x d
    nugget: Tensor
    by_distance: Tensor | None
    by_shape: Tensor | None
    curved: Normalised | None


@dataclass(frozen=True)
class Objective:
    """The criterion of several problems, each one output of one study.

    Its methods take r candidates: the problem that each is tried `at`, its form and raw vector.
    """

    kind: FieldKind
    noise: str  # the kind of `Nugget`
    transform: str
    points: Tensor  # problems x n x D, in usual lengths
    basis: Tensor  # problems x n x p
    targets: Tensor  # problems x n
    variances: Tensor  # problems x n: the v of `Nugget`
    heights: Tensor  # problems x n x 2: above the lowest run (or above 0), and below the highest

    @property
    def dimension(self) -> int:
        return self.points.shape[-1]

    @property
    def runs(self) -> int:
        return self.points.shape[-2]

    def prior(self, size: int) -> np.ndarray:
        return prior_table(self.dimension, size, self.noise, self.transform)

    def free(self, forms: np.ndarray, size: int) -> Tensor:
        free = free_parameters(forms, self.dimension, self.prior(size))
        return torch.from_numpy(free).to(self.points.device)

    def part(self, problems: slice = slice(None), runs: Tensor | slice = slice(None)) -> Self:
        return replace(self, **{name: getattr(self, name)[problems][:, runs] for name in PER_RUN})

    def value(self, at: Tensor, forms: np.ndarray, raw: Tensor) -> Tensor:
        mean, std = raw.new_tensor(self.prior(raw.shape[-1])[:2])
        return self._in_chunks(self._value, at, forms, raw)[0] + ((raw - mean) / std).square().sum(
            -1
        )

    def __call__(self, at: Tensor, forms: np.ndarray, raw: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return values, gradients and curvatures."""
        value, gradient, curvature = self._in_chunks(self._derivatives, at, forms, raw)
        if raw.shape[-1] > self.dimension + 2:
            free = self.free(forms, raw.shape[-1])
            gradient, curvature = gradient * free, curvature * free[:, None] * free[..., None]
        mean, std = raw.new_tensor(self.prior(raw.shape[-1])[:2])
        pull = (raw - mean) / std
        penalty = pull.square().sum(-1)
        return value + penalty, gradient + 2 * pull / std, curvature + torch.diag(2 / std**2)

    def slopes_at_runs(self, at: Tensor, forms: np.ndarray, raw: Tensor) -> Tensor:
        """Return the gradient of m(x) at each run, `r x n x D`, for forms without directions."""

        def slopes(at: Tensor, forms: np.ndarray, raw: Tensor) -> tuple[Tensor]:
            solved = self._solve(at, forms, raw, slopes=True)
            assert solved.by_distance is not None
            pulls, z = solved.by_distance * solved.kriging.weights, solved.z[..., : self.dimension]
            inverse_lengths = (-raw[:, None, : self.dimension]).exp()
            return (2 * (pulls.sum(-1, keepdim=True) * z - pulls @ z) * inverse_lengths,)

        return self._in_chunks(slopes, at, forms, raw)[0]

    def transformed(self, at: Tensor, sides: Tensor, curve: Tensor) -> Normalised:
        """Return the transform of the heights. `sides` is `r x 1`, and `curve` is `r x 2`."""
        heights = torch.where(sides < 0, self.heights[at, :, 1], self.heights[at, :, 0])
        return normalised(heights, curve[:, 1:].exp() * (self.transform == "auto"), curve[:, :1])

    def _in_chunks(
        self, work: Callable[..., tuple[Tensor, ...]], at: Tensor, forms: np.ndarray, raw: Tensor
    ) -> tuple[Tensor, ...]:
        chunk = max(2 * tile_size(raw.device) // self.runs**2, 1)
        if len(at) <= chunk:
            return work(at, forms, raw)
        # Candidates of one family are evaluated together.
        order = np.argsort(forms[:, FAMILY], kind="stable")
        index = torch.from_numpy(order).to(raw.device)
        pieces = zip(
            at[index].split(chunk),
            np.split(forms[order], range(chunk, len(at), chunk)),
            raw[index].split(chunk),
            strict=True,
        )
        parts = [work(*piece) for piece in pieces]
        back = index.argsort()
        return tuple(torch.cat(part)[back] for part in zip(*parts, strict=True))

    def _solve(self, at: Tensor, forms: np.ndarray, raw: Tensor, *, slopes: bool) -> Solved:
        p, families = Parameters.of(raw, self.dimension), Families(forms[:, FAMILY], raw.device)
        z = mapped(self.points[at], (-p.log_length).exp(), p.directions)
        r2 = squared_distances_to(z)(z).mT
        matrix = families(r2.clone() if slopes else r2, p.shape)
        by_distance, by_shape = families.slopes(r2, matrix, p.shape) if slopes else (None, None)
        if by_distance is not None:
            by_distance.diagonal(dim1=-2, dim2=-1).zero_()

        targets, variances, curved = self.targets[at], self.variances[at], None
        if forms[:, SIDE].any():
            sides = raw.new_tensor(forms[:, SIDE, None])
            curved = self.transformed(at, sides, p.curve)
            curved = curved._replace(by_parameters=sides[..., None] * curved.by_parameters)
            targets = torch.where(sides == 0, targets, sides * curved.values)
            if self.noise == "known":
                variances = variances * (2 * sides.abs() * curved.log_slopes).exp()

        nugget = nugget_of(p.nugget, variances)
        matrix.diagonal(dim1=-2, dim2=-1).add_(nugget)
        cholesky, failure = torch.linalg.cholesky_ex(matrix)
        cholesky.diagonal(dim1=-2, dim2=-1).masked_fill_(failure[:, None] != 0, torch.nan)
        kriging = Kriging.solve(cholesky, self.basis[at], targets)
        given = (-p.nugget).exp() if self.noise == "known" else None
        return Solved(kriging, given, z, nugget, by_distance, by_shape, curved)

    def _value(self, at: Tensor, forms: np.ndarray, raw: Tensor) -> tuple[Tensor]:
        solved = self._solve(at, forms, raw, slopes=False)
        return (self.kind.criterion(solved.kriging, solved.given),)

    def _derivatives(self, at: Tensor, forms: np.ndarray, raw: Tensor) -> tuple[Tensor, ...]:
        kriging, given, z, nugget, by_distance, by_shape, curved = self._solve(
            at, forms, raw, slopes=True
        )
        assert by_distance is not None
        variance = self.kind.variance(kriging, given)[:, None, None]
        alpha, by_nugget = kriging.weights, (nugget - priors.NUGGET_FLOOR)[:, None]
        q = kriging.precision(with_trend=self.kind.integrates_trend)
        q = (q if q.is_contiguous() else q.mT).addcmul_(alpha.mT, alpha / variance, value=-1)
        on_diagonal = q.diagonal(dim1=-2, dim2=-1)[:, None] * by_nugget

        # Each group of parameters has a slope for each run, and a move v: `r x size x n`.
        none = torch.zeros_like(alpha)
        shape = (none, none)
        if by_shape is not None:
            shape = (torch.linalg.vecdot(q, by_shape)[:, None], alpha @ by_shape)
        q.mul_(by_distance)
        scales = z[..., : self.dimension].mT
        groups = [
            (-2 * _gaps(q, scales, scales, None), -2 * _gaps(by_distance, scales, scales, alpha)),
            shape,
            (on_diagonal, alpha * by_nugget),
        ]
        if curved is not None:
            noise = 2 * curved.log_slopes_by_parameters * (self.noise == "known")
            slope = 2 * alpha / variance * curved.by_parameters + on_diagonal * noise
            groups.append((slope, alpha * by_nugget * noise - curved.by_parameters))
        elif raw.shape[-1] > self.dimension + 2:
            groups += [(none, none)] * 2
        for along in z.mT[:, self.dimension :, None].unbind(1):
            x = self.points[at].mT
            groups.append((2 * _gaps(q, along, x, None), 2 * _gaps(by_distance, along, x, alpha)))

        slopes, moves = (torch.cat(part, -2) for part in zip(*groups, strict=True))
        gradient, moves = slopes.sum(-1), whiten(kriging.cholesky, moves)
        moves = moves - moves @ kriging.trend_directions.mT @ kriging.trend_directions
        residual, norm2 = kriging.residual, kriging.residual_norm2
        if given is None:  # σ is profiled out, so a move along the residual costs nothing
            moves = moves - moves @ residual.mT @ residual / norm2[:, None, None]
        else:  # the nugget's parameter is 1/σ² as well
            gradient[:, self.dimension + 1] += norm2 / given - self.kind.count(kriging)
            moves[:, self.dimension + 1] -= residual[:, 0]
        return self.kind.criterion(kriging, given), gradient, moves @ moves.mT / variance


def _gaps(matrix: Tensor, a: Tensor, b: Tensor, vector: Tensor | None) -> Tensor:
    """Return Σₖ Mᵢₖ·(aᵢ − aₖ)(bᵢ − bₖ)·vₖ for each row of a and b, `r x rows x n`.

    M is symmetric, and v is `r x 1 x n`, or None for ones.
    """
    terms = [torch.ones_like(a[:, :1]), a, a * b] + ([] if a is b else [b])
    stacked = torch.cat(terms, -2)
    sums = (stacked if vector is None else stacked * vector) @ matrix
    plain, of_a, of_both, *of_b = sums.split([term.shape[-2] for term in terms], -2)
    return terms[2] * plain - b * of_a - a * (of_b[0] if of_b else of_a) + of_both
