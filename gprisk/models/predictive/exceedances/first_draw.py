"""Deciding most points of a batch of studies by the first of each one's draws.

Studies of a batch have too few runs for a subset to save much, but they have several draws. Let
t = (m − u)/scale be a point's score under a draw. The draws' scores differ mostly by a factor, that
of their scales. No bound on it is known, so it is measured: each call works out all the draws at a
sample of its own points, and finds the largest ratio of the first draw's score to another's. A
point is decided if its first score, divided by a multiple of that ratio, still leaves no doubt.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

SAMPLE = 256
"""The ratio is measured on the first so many points of a call, which a sweep spreads evenly."""

ALLOWANCE = 1.5
"""The ratio that is allowed for, over the largest in the sample. The tolerance is a margin too: a
point gets even 0.1% wrong only where the ratio is about three times larger again."""

MOST_OPEN = 0.6
"""The first draw does not pay if it would leave more than this share of the points undecided."""

Scores = Callable[[Tensor], Tensor]
"""Maps `... x m x D` points to their scores, `studies x draws x K x m`."""


@dataclass(frozen=True)
class FirstDraw:
    """The `Screen` of a batch. Its mask has the studies' axes too."""

    first: Scores  # under the first draw alone
    every: Scores
    sure: Tensor  # the score beyond which a draw is wrong with a probability below the tolerance
    skipped: Tensor | None = None  # studies: those that get their answer elsewhere

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        sample = self.every(points[..., :SAMPLE, :])
        least = self._least_score(sample)
        shares = self._is_open(sample[..., :1, :, :], least).double().mean(-1)
        if points.shape[-2] < 4 * SAMPLE or shares.max() > MOST_OPEN:
            scores = sample.new_zeros(*least.shape[:-1], points.shape[-2])
        else:
            scores = self.first(points)
        is_open = self._is_open(scores, least)
        return scores.gt_(0), is_open

    def _least_score(self, sample: Tensor) -> Tensor:
        """Return the size of the first draw's score that decides a point, `studies x 1 x K x 1`.

        It is infinite if another draw puts a point on the other side, of which the first is sure.
        """
        first = sample[..., :1, :, :]
        weakest = (sample * first.sign()).amin(-3, keepdim=True).clamp_min(0)
        is_sure = first.abs() > self.sure
        ratio = (first.abs() / weakest).where(is_sure, 1).amax(-1, keepdim=True)
        return (ALLOWANCE * self.sure * ratio).where(is_sure.any(-1, keepdim=True), torch.inf)

    def _is_open(self, scores: Tensor, least: Tensor) -> Tensor:
        """Mark the points, `studies x m`, that the first scores do not decide. NaN does not."""
        is_open = ~(scores.abs() > least).all(-2)[..., 0, :]
        return is_open if self.skipped is None else is_open & ~self.skipped[..., None]
