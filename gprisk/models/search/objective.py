"""The penalised criterion of the built-in kernels, with its gradient and curvature.

The criterion is −2 log marginal likelihood, and the penalty is −2 log prior. The curvature is the
average information matrix of Gilmour, Thompson and Cullis (1995): vᵀPv'/σ² for v = ∂K·α − ∂y,
where P is the precision and α = Py. It costs less than the gradient, and is never negative.

The criterion takes the nugget's floor for noise of the variance σ²·g. If the runs are fitted to
rounding, each of them then rewards a smaller σ², and so the shortest length scales and any warp
that shrink it, though they predict worse. A `blur` ends that: it adds slight errors to the runs,
so that no fit gains by claiming less noise than those.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from gprisk.models.core.blocks import KINK, NUGGET_FLOOR, OUTPUT_WARP, noise_of
from gprisk.models.core.correlation import Radial
from gprisk.models.core.kinds import FieldKind
from gprisk.models.core.kriging import Kriging, factorise
from gprisk.models.core.parameters import FAMILY, KINKED, SIDE, ChainRule, Derivative, Layout
from gprisk.models.core.profiles import Families
from gprisk.models.core.warps import Normalised
from gprisk.models.search.candidates import Candidates
from gprisk.numerics.devices import tile_size
from gprisk.numerics.linalg import whiten

PER_RUN = ("points", "basis", "targets", "variances", "heights")


class Data(NamedTuple):
    """What r candidates make of the runs."""

    given_variance: Tensor | None  # σ², if the noise is known
    targets: Tensor  # r x n
    noise: Tensor  # the nugget above its floor: r x n
    warped: dict[str, Normalised]

    def blurred(self, errors: Tensor) -> Self:
        """Add `r x n` errors, in stds of the targets. A warp moves that std, and so the errors."""
        centred = self.targets - self.targets.mean(-1, keepdim=True)
        std = centred.square().mean(-1, keepdim=True).sqrt()
        warped = {}
        for name, warp in self.warped.items():
            of_std = (warp.by_parameters * (centred / std.clamp_min(1e-150))[:, None]).mean(-1)
            moves = warp.by_parameters + of_std[..., None] * errors[:, None]
            warped[name] = warp._replace(by_parameters=moves)
        return self._replace(targets=self.targets + std * errors, warped=warped)


class Solved(NamedTuple):
    """The kriging of r candidates, and the data that went into it."""

    kriging: Kriging
    data: Data


@dataclass(frozen=True)
class Objective:
    """The criterion of several problems, each of which is one output of one study.

    Its methods take r candidates: the problem that each is tried `at`, `r`; their `forms`,
    `r x 3`; and their `raw` vectors, `r x size`, which may end before the blocks that none uses.
    """

    kind: FieldKind
    layout: Layout
    points: Tensor  # problems x n x D, centred and in usual lengths
    basis: Tensor  # problems x n x p
    targets: Tensor  # problems x n
    variances: Tensor  # problems x n: the v of `Nugget`
    heights: Tensor  # problems x n x 2: above the lowest run (or above 0), and below the highest
    blur: float = field(default=0.0, kw_only=True)  # the errors' size, in stds of the warped runs

    @property
    def dimension(self) -> int:
        return self.points.shape[-1]

    @property
    def runs(self) -> int:
        return self.points.shape[-2]

    def priors(self, size: int) -> Tensor:
        """Return the first entries' prior means, stds, lower and upper bounds, `4 x size`."""
        return self.points.new_tensor(self.layout.priors[:, :size])

    def free(self, forms: np.ndarray, size: int) -> Tensor:
        """Return which of the first entries each form can move, `... x size`."""
        return torch.from_numpy(self.layout.free(forms)[..., :size]).to(self.points.device)

    def part(
        self, problems: Tensor | slice = slice(None), runs: Tensor | slice = slice(None)
    ) -> Self:
        """Return the objective of some of the problems, or of some of their runs."""
        return replace(self, **{name: getattr(self, name)[problems][:, runs] for name in PER_RUN})

    def value(self, at: Tensor, forms: np.ndarray, raw: Tensor) -> Tensor:
        """Return the penalised criterion, `r`."""
        mean, std, *_ = self.priors(raw.shape[-1])
        penalty = ((raw - mean) / std).square().sum(-1)
        return self._in_chunks(self._value, at, forms, raw)[0] + penalty

    def __call__(self, at: Tensor, forms: np.ndarray, raw: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the values, `r`, gradients, `r x size`, and curvatures, `r x size x size`."""
        value, gradient, curvature = self._in_chunks(self._derivatives, at, forms, raw)
        if raw.shape[-1] > self.layout.plain_size:
            free = self.free(forms, raw.shape[-1])
            gradient, curvature = gradient * free, curvature * free[:, None] * free[..., None]
        mean, std, *_ = self.priors(raw.shape[-1])
        pull = (raw - mean) / std
        penalty = pull.square().sum(-1)
        return value + penalty, gradient + 2 * pull / std, curvature + torch.diag(2 / std**2)

    def kriging(self, candidates: Candidates) -> Kriging:
        """Return the kriging of each problem under its first candidate."""
        forms, raw = candidates.forms[:, 0], candidates.raw[:, 0]
        at, radial = torch.arange(len(raw), device=raw.device), self._radial(forms, raw)
        return self._solve(at, forms, radial, radial.among(self._points(at))).kriging

    def slopes_at_runs(self, at: Tensor, forms: np.ndarray, raw: Tensor) -> Tensor:
        """Return the gradient of m(x) at each run, `r x n x D`.

        Only the part through the length scales is taken, and not that of the trend or directions.
        """

        def slopes_of_location(at: Tensor, forms: np.ndarray, raw: Tensor) -> tuple[Tensor]:
            radial = self._radial(forms, raw)
            matrix, slopes = radial.among_with_slopes(self._points(at))
            pulls = slopes.by_distance * self._solve(at, forms, radial, matrix).kriging.weights
            z, inverse_lengths = (
                slopes.coordinates["log_length"],
                (-radial.values["log_length"]).exp(),
            )
            return (2 * (pulls.sum(-1, keepdim=True) * z - pulls @ z) * inverse_lengths[:, None],)

        return self._in_chunks(slopes_of_location, at, forms, raw)[0]

    def _in_chunks(
        self, work: Callable[..., tuple[Tensor, ...]], at: Tensor, forms: np.ndarray, raw: Tensor
    ) -> tuple[Tensor, ...]:
        """Return `work(at, forms, raw)`, computed for as many candidates at once as fit a tile."""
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

    def _points(self, at: Tensor) -> Tensor:
        """Return the points among which K is formed."""
        return self.points[at]

    def _radial(self, forms: np.ndarray, raw: Tensor) -> Radial:
        families = Families(forms[:, FAMILY], raw.device)
        return Radial(families, self.layout.by_column(raw), raw.new_zeros(1), raw.new_ones(1))

    def _solve(self, at: Tensor, forms: np.ndarray, radial: Radial, matrix: Tensor) -> Solved:
        data = self._data(at, forms, radial)
        return Solved(
            factorise(matrix, NUGGET_FLOOR + data.noise, self.basis[at], data.targets)[0], data
        )

    def _data(self, at: Tensor, forms: np.ndarray, radial: Radial) -> Data:
        values, known = radial.values, self.layout.noise == "known"
        targets, variances, warped = self.targets[at], self.variances[at], {}
        sides = targets.new_tensor(forms[:, SIDE, None]) if forms[:, SIDE].any() else targets[:, :0]
        if (np.abs(forms[:, SIDE]) == 1).any():
            warped["warp"] = OUTPUT_WARP.apply(self.heights[at], sides, values["warp"], self.layout)
        if (forms[:, SIDE] == KINKED).any():
            warped["kink"] = KINK.apply(targets, values["kink"])
        for name, own in warped.items():
            has_it = sides.abs() == (KINKED if name == "kink" else 1)
            targets = torch.where(has_it, own.values, targets)
            if known:
                variances = variances * (2 * has_it * own.log_slopes).exp()
        given_variance = (-values["log_noise"]).exp() if known else None
        data = Data(given_variance, targets, noise_of(values, variances), warped)
        return data.blurred(self._errors[at]) if self.blur else data

    @cached_property
    def _errors(self) -> Tensor:
        """The errors of the `blur`, `problems x n`, which look random but follow from the ranks.

        So they do not depend on the runs' order, offset or unit, they change their sign with the
        output, and equal runs stay equal.
        """
        targets = self.targets.contiguous()
        ordered = targets.sort(-1).values
        below, up_to = (torch.searchsorted(ordered, targets, side=x) for x in ("left", "right"))
        ranks = (below + up_to - self.runs).to(targets)
        return self.blur * 2**0.5 * (ranks * ranks.abs()).sin()

    def _value(self, at: Tensor, forms: np.ndarray, raw: Tensor) -> tuple[Tensor]:
        radial = self._radial(forms, raw)
        solved = self._solve(at, forms, radial, radial.among(self._points(at)))
        return (self.kind.criterion(solved.kriging, solved.data.given_variance),)

    def _derivatives(self, at: Tensor, forms: np.ndarray, raw: Tensor) -> tuple[Tensor, ...]:
        radial, points = self._radial(forms, raw), self._points(at)
        matrix, slopes = radial.among_with_slopes(points)
        kriging, (given_variance, targets, noise, warped) = self._solve(at, forms, radial, matrix)
        variance = self.kind.variance(kriging, given_variance)[:, None, None]
        alpha, q = kriging.weights, kriging.precision(with_trend=self.kind.integrates_trend)
        chain = ChainRule(
            kriging=kriging,
            q=(q if q.is_contiguous() else q.mT).addcmul_(alpha.mT, alpha / variance, value=-1),
            variance=variance,
            count=self.kind.count(kriging),
            points=points,
            targets=targets,
            noise=noise,
            warped=warped,
            **slopes._asdict(),
        )
        total = Derivative.joined(
            [
                block.derivative(chain, radial.values[block.name], self.layout)
                for block, _ in self.layout.places
                if radial.values[block.name].numel()
            ]
        )
        moves = whiten(kriging.cholesky, total.moves)
        moves = moves - moves @ kriging.trend_directions.mT @ kriging.trend_directions
        gradient, moves, residual = self._completed(total.gradient, moves, kriging, variance)
        if given_variance is None:  # σ is profiled out, so a move along the residual costs nothing
            moves = moves - moves @ residual.mT @ residual / kriging.residual_norm2[:, None, None]
        criterion = self.kind.criterion(kriging, given_variance)
        return criterion, gradient, moves @ moves.mT / variance

    def _completed(
        self, gradient: Tensor, moves: Tensor, kriging: Kriging, variance: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the gradient, the whitened moves and the residual, with any that K leaves out."""
        return gradient, moves, kriging.residual
