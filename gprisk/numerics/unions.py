"""The probability that any of several correlated normal variables passes its threshold.

It is the largest single probability, plus the probability that this first variable stays below and
another passes. That rest is estimated without bias by importance sampling: half of the samples are
conditioned on the first staying below, and each of the others on one of the rest passing (Owen,
Maximov and Chertkov 2019). So the relative error stays small however rare the event is.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from gprisk.numerics.devices import tile_size
from gprisk.numerics.linalg import symmetric_root
from gprisk.numerics.random_stream import RandomStream

SAMPLES, SETS = 32, 128
"""Each point takes one of so many sets of samples, so that their errors cancel over the points."""

NEGLIGIBLE = 1e-3
"""The other variables are not sampled if together they have less than this share of the first."""

LEAST, MOST = 1e-20, 1 - 1e-6


@dataclass(frozen=True)
class NormalUnion:
    """L variables whose correlation at each point is a mix of two matrices."""

    correlations: Tensor  # 2 x L x L
    normals: Tensor  # 2 x SETS x L x SAMPLES, with those correlations
    uniforms: Tensor  # 2 x SETS x SAMPLES/2

    @classmethod
    def of(cls, correlations: Tensor) -> Self:
        random, half = RandomStream(0, "unions", correlations.device), SAMPLES // 2
        roots = symmetric_root(correlations)
        normals = roots[:, None] @ random.normal(2, SETS, correlations.shape[-1], SAMPLES)
        strata = random.uniform(2, SETS, half).argsort(-1)
        return cls(correlations, normals, (strata + random.uniform(2, SETS, half)) / half)

    def __call__(self, each: Tensor, mix: Tensor) -> Tensor:
        """Map single probabilities, `L x m`, and the share of the second matrix, `m`, to `m`."""
        first = each.amax(0)
        rest = (each.sum(0) - first).clamp_min(0)
        found = (first + rest * (1 - first)).clamp_max(1)
        at = ((rest > NEGLIGIBLE * first) & (first > LEAST) & (first < MOST)).nonzero()[:, 0]
        counts, order = (each[:, at] > NEGLIGIBLE / len(each) * first[at]).sum(0).sort()
        size = max(tile_size(each.device) // (SAMPLES * len(each)), 64)
        for part, count in zip(at[order].split(size), counts.split(size), strict=True):
            if len(part):
                found[part] = self._sampled(
                    each[:, part].mT, mix[part], max(int(count[-1]), 2), each.shape[1] == 1
                )
        return found

    def _sampled(self, each: Tensor, mix: Tensor, count: int, is_alone: bool) -> Tensor:
        """Take `m x L` probabilities, of which the `count` largest matter.

        A point that `is_alone` has no others to cancel its error, so it takes all the sets.
        """
        each, which = each.topk(count)
        sets = ((each[:, 0].log() * 1e6) % SETS).long().clamp_max(SETS - 1)
        if is_alone:
            sets = torch.arange(SETS, device=each.device)
            each, which = each.expand(SETS, -1), which.expand(SETS, -1)
        thresholds, mix = -torch.special.ndtri(each)[..., None], mix[:, None, None]
        one, other = self.normals[:, sets[:, None], which]
        values = (1 - mix).sqrt() * one + mix.sqrt() * other
        (levels, picks), first, sums = self.uniforms[:, sets], each[:, :1], each[:, 1:].cumsum(-1)
        chosen = (torch.searchsorted(sums, picks * sums[:, -1:]) + 1).clamp_max(count - 1)
        wanted = torch.special.ndtri(
            torch.cat([levels * (1 - first), levels * each.gather(1, chosen)], -1)
        )
        wanted[:, SAMPLES // 2 :] *= -1
        chosen = torch.cat([0 * chosen, chosen], -1)
        slopes = self.correlations[:, which[..., None], which.gather(1, chosen)[:, None]]
        shifts = wanted[:, None] - values.gather(1, chosen[:, None])
        passes = values + slopes[0].lerp(slopes[1], mix) * shifts > thresholds
        others = passes[:, 1:].sum(1)
        weights = 2 / (1 / (1 - first) + others / sums[:, -1:])
        found = first[:, 0] + (weights * ((others > 0) & ~passes[:, 0])).mean(-1)
        return (found.mean(0, keepdim=True) if is_alone else found).clamp_max(1)
