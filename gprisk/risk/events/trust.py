"""Whether a model's error bars hold where it matters: at the runs that lie nearest to a limit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy import special, stats

from gprisk.models import StudentProcess
from gprisk.risk.events.limits import OutputLimits

SIGNIFICANCE = 0.005
LARGEST_SCORE = 5.0
"""One wild run counts as no more than this many standard deviations."""

HARMLESS = 2e-3
"""Errors below this share of the output's std are let pass, whatever their bars."""


@dataclass(frozen=True)
class LooInflation:
    """Leave-one-out figures of one output, with shape `studies`, weighted towards its limits."""

    output: int
    coverage: np.ndarray  # of the 90% intervals
    residual_size: np.ndarray  # the root mean square of the errors' normal scores
    widening: np.ndarray  # the factor on the predictive scale: 1 unless a check fails

    @classmethod
    def of_each(cls, model: StudentProcess, sets: Sequence[OutputLimits]) -> list[Self]:
        check, Y = model.validate(), model.train_Y
        flat = model._flat
        below = check.predictions.cdf(Y[..., 0] if flat else Y).view_as(Y)
        errors = (Y - check.predictions.mean.view_as(Y)) / model.output_unit[..., 0, 0][
            ..., None, :
        ]
        found = []
        for each in sets:
            # Limits may be a batch for one model: then all of them count.
            limits = each.limits.flatten() if not model.batch_shape else each.limits
            gaps = (Y[..., each.output, None] - limits[..., None, :]).abs().amin(-1)
            parts = torch.stack(
                torch.broadcast_tensors(gaps, *(x[..., each.output] for x in (below, errors)))
            )
            found.append(cls._of(each.output, *parts.nan_to_num(0.5).cpu().numpy()))
        return found

    @classmethod
    def _of(cls, output: int, gaps: np.ndarray, below: np.ndarray, errors: np.ndarray) -> Self:
        ranks = stats.rankdata(gaps, axis=-1) / gaps.shape[-1]
        weights = np.exp(-4 * ranks**2)
        weights /= weights.sum(-1, keepdims=True)
        count = 1 / (weights**2).sum(-1)
        scores = np.abs(special.ndtri(below)).clip(max=LARGEST_SCORE)
        missed = (weights * (scores > special.ndtri(0.95))).sum(-1)
        squares = (weights * scores**2).sum(-1)
        chances = (
            special.betainc(missed * count + 1e-9, (1 - missed) * count + 1, 0.1),
            special.chdtrc(count, count * squares),
        )
        fails = (np.minimum(*chances) < SIGNIFICANCE) & (
            (weights * errors**2).sum(-1) > HARMLESS**2
        )
        ninetieth = np.quantile(scores, 0.9, -1, weights=weights, method="inverted_cdf")
        factor = np.maximum(np.sqrt(squares), ninetieth / special.ndtri(0.95))
        return cls(
            output, 1 - missed, np.sqrt(squares), np.where(fails, np.maximum(factor, 1), 1.0)
        )

    def doubt(self, label: str) -> list[str]:
        at = np.unravel_index(self.widening.argmax(), self.widening.shape)
        if self.widening[at] == 1:
            return []
        where = f" in {(self.widening > 1).sum()} studies, at worst" if at else ""
        return [
            f"The model of {label} fails its leave-one-out check{where}: near the limit, its 90% "
            f"intervals hold {self.coverage[at]:.0%} of the runs, and its errors are "
            f"{self.residual_size[at]:.1f} times what it predicts. Its intervals were widened "
            f"{self.widening[at]:.1f} times. Look for a kink, a jump or a bad run there."
        ]
