"""The leave-one-out check of a field's intervals, at the runs that lie nearest to a limit.

Where the check fails, the predictive scale is inflated. Each limit has its own check, and a spec
takes the largest factor among its own limits. So the answer for one spec does not depend on which
others are asked about.

The scale of a field that fits its runs to rounding is inflated too: see `rounding_factor`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from gprisk.caveats import Caveat
from gprisk.models.core.blocks import BLUR, MOST_ROUNDING, NUGGET_FLOOR
from gprisk.models.core.correlation import WithTerms
from gprisk.models.core.field import Field
from gprisk.models.core.marginals import Marginals
from gprisk.models.core.validation import leave_one_out
from gprisk.models.local.field import LocalField

SIGNIFICANCE = 0.005
"""Each of the two tests fails a sound model this often, so about one limit in 100 is inflated."""

LARGEST_SCORE = 5.0
"""One wild run counts as no more than this many standard deviations."""

HARMLESS = 2e-3
"""The check passes if the errors are below this share of the output's std, whatever the
intervals."""

NEAREST = 300
"""So many runs of a large table are looked at for each limit."""

UNSEEN_TERMS = 5.0
"""The variance that `rounding_factor` adds is multiplied by this. The terms of a polynomial that
the runs cannot resolve all pull one way far out, where the kernel expects them to cancel. On exact
responses, 5 gave a better coverage and a better interval score than 1 or 2.5."""

LEAST_FACTOR = 1.05
"""A smaller `rounding_factor` is taken as 1."""


def rounding_factor(field: Field) -> np.ndarray:
    """Return the factor on the scale for runs that say nothing of σ, `studies x outputs`.

    S/ν counts every run. But a nugget g that stands for rounding takes Σ gᵢPᵢᵢ of the degrees of
    freedom, and exact runs put next to nothing into S for them. So both are counted without that
    nugget's part, and the 90% interval is that of the Student law with the degrees that are left.
    Real noise has the same share of both, and needs no factor. Nor do the terms that a poor design
    cannot show, whose size is a prior's, and which then hold nearly all the uncertainty.
    """
    if isinstance(field.correlation, WithTerms):
        return np.ones(field.weights.shape[:-1])
    kriging = field.kriging
    count, total = kriging.runs - kriging.terms, kriging.residual_norm2[..., None]
    of_blur = (2 * BLUR) ** 2 * field.targets.var(-1, keepdim=True) * count / total
    of_floor = (MOST_ROUNDING**2 * count / total).clamp_max(NUGGET_FLOOR)
    nugget = field.nugget.minimum(of_floor + of_blur)
    share = 1 - (nugget * kriging.weights[..., 0, :].square() / total).sum(-1)
    left = (count - (nugget * kriging.precision_diagonal).sum(-1)).clamp_min(min(count, 2))
    squares, dof = (
        (field.weights * x).sum(-1).detach().cpu().numpy() for x in (share * count / left, left)
    )
    added = squares * (special.stdtrit(dof, 0.95) / special.stdtrit(count, 0.95)) ** 2 - 1
    factor = np.sqrt(1 + UNSEEN_TERMS * added.clip(0))
    return np.where(factor > LEAST_FACTOR, factor, 1.0)


@dataclass(frozen=True)
class LooInflation:
    """Leave-one-out figures of one output, weighted towards each limit, `studies x K`."""

    coverage: np.ndarray  # of the 90% intervals
    residual_size: np.ndarray  # the root mean square of the errors' normal scores
    factor: np.ndarray  # on the predictive scale: 1 unless a test fails
    least: np.ndarray | float = 1.0  # the `rounding_factor`, which needs no warning: studies x 1

    @property
    def widening(self) -> np.ndarray:
        """The factor by which the predictive scale is inflated, for either reason."""
        return np.maximum(self.factor, self.least)

    @classmethod
    def of(cls, field: Field, y: Tensor, limits: Tensor | None, failed: Tensor) -> Self:
        """Check the `field` of one output at its runs y, `studies x n`, near `studies x K` limits.

        Without limits, all runs count alike, and K is 1. A `failed` study always passes.
        """
        if isinstance(field, LocalField):
            return cls._of_table(field, y, limits)
        predictions = leave_one_out(field, y[..., None], flat=True).predictions
        errors = (y - predictions.mean) / field.scale.unit[..., 0, 0, :] * ~failed[..., None]
        gaps = 0 * y[..., None, :] if limits is None else y[..., None, :] - limits[..., None]
        parts = gaps.abs(), predictions.cdf(y)[..., None, :], errors[..., None, :]
        each = torch.stack(torch.broadcast_tensors(*parts)).nan_to_num(0.5)
        return replace(cls._of(*each.cpu().numpy()), least=rounding_factor(field))

    @classmethod
    def _of_table(cls, field: LocalField, y: Tensor, limits: Tensor | None) -> Self:
        """Check a large table, at the runs that are predicted to lie nearest to each limit."""
        (rows, location, squared_scale), weights = field.checked, field.weights[..., None]
        predictions = Marginals(field.dof, location, squared_scale, weights, field.scale, True)
        centres, y = predictions.median, y[rows]
        gaps = 0 * y[None] if limits is None else (centres - limits[:, None]).abs()
        parts = gaps, predictions.cdf(y), (y - centres) / field.scale.unit[0, 0]
        each = torch.stack(torch.broadcast_tensors(*parts)).nan_to_num(0.5)
        if limits is not None:
            each = each.take_along_dim(gaps.argsort()[None, :, :NEAREST], -1)
        return cls._of(*each.cpu().numpy())

    @classmethod
    def of_many(cls, field: Field, Y: Tensor, outputs: Tensor, limits: Tensor) -> Self:
        """Check L `outputs` of one study, each near its own limit, `L x 1`, as if L studies."""
        predictions = leave_one_out(field, Y, flat=False).predictions
        errors = (Y - predictions.mean) / field.scale.unit.flatten()
        y, below, errors = (each.mT[outputs] for each in (Y, predictions.cdf(Y), errors))
        parts = torch.stack([(y - limits).abs(), below, errors])[:, :, None]
        least = rounding_factor(field)[outputs.cpu().numpy(), None]
        return replace(cls._of(*parts.nan_to_num(0.5).cpu().numpy()), least=least)

    @classmethod
    def _of(cls, gaps: np.ndarray, below: np.ndarray, errors: np.ndarray) -> Self:
        """Run the check, given arrays that are each `studies x K x n`.

        They are the runs' distances from the limit, their leave-one-out cdf values, and their
        leave-one-out errors in stds of the output.
        """
        ranks = stats.rankdata(gaps, axis=-1) / gaps.shape[-1]
        weights = np.exp(-4 * ranks**2)
        weights /= weights.sum(-1, keepdims=True)
        count = 1 / (weights**2).sum(-1)
        scores = np.abs(special.ndtri(below)).clip(max=LARGEST_SCORE)
        missed = (weights * (scores > special.ndtri(0.95))).sum(-1)
        squares = (weights * scores**2).sum(-1)
        p_values = (
            special.betainc(missed * count + 1e-9, (1 - missed) * count + 1, 0.1),
            special.chdtrc(count, count * squares),
        )
        matters = (weights * errors.clip(-1e100, 1e100) ** 2).sum(-1) > HARMLESS**2
        fails = (np.minimum(*p_values) < SIGNIFICANCE) & matters
        order = scores.argsort(-1)  # np.quantile takes weights only from NumPy 2.0 on
        reached = np.take_along_axis(weights, order, -1).cumsum(-1) >= 0.9
        ninetieth = np.where(reached, np.sort(scores, -1), np.inf).min(-1)
        factor = np.maximum(np.sqrt(squares), ninetieth / special.ndtri(0.95))
        return cls(1 - missed, np.sqrt(squares), np.where(fails, np.maximum(factor, 1), 1.0))

    def largest_in(self, groups: Sequence[int]) -> np.ndarray:
        """Give each limit the largest widening of its group, `studies x K`. `groups` are sizes."""
        starts = np.cumsum([0, *groups[:-1]])
        return np.maximum.reduceat(self.widening, starts, -1).repeat(groups, -1)

    def caveats(self, label: str) -> Iterator[Caveat]:
        """Yield the warning about the worst limit, if any is inflated. `label` names the output."""
        at = np.unravel_index(self.factor.argmax(), self.factor.shape)
        if self.factor[at] == 1:
            return
        where = f" in {(self.factor > 1).any(-1).sum()} of the studies, at worst" if at[:-1] else ""
        yield Caveat(
            "leave_one_out",
            f"The model of {label} fails its leave-one-out check{where}: near the limit, its 90% "
            f"intervals hold {self.coverage[at]:.0%} of the runs, and its errors are "
            f"{self.residual_size[at]:.1f} times what it predicts. Its intervals were widened "
            f"{self.factor[at]:.1f} times. Look for a kink, a jump or a bad run there.",
        ).about((self.factor > 1).any(-1))
