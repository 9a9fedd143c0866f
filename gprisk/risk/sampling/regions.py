"""The separate failure regions, and the most probable point of each."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

MOST_STARTS, STEPS = 16, 36
STEP, SAME_POINT, LEAST_SHARE = 1e-2, 0.15, 0.005
"""The step of a finite difference, in normal scores; the gap, relative to their distance from the
origin, within which two points are one; and the least share of the risk that is reported."""


@dataclass(frozen=True)
class FailureRegion:
    """A failure region, with its most probable point (the design point).

    `point` is in the user's units. `distance` is its distance from the origin of the normal scores,
    and `share` is the region's share of the risk.
    """

    point: dict[str, float]
    distance: float
    share: float

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def failure_regions(
    margin: Callable[[Tensor], Tensor],
    in_units: Callable[[Tensor], Tensor],
    names: Sequence[str],
    scores: Tensor,
    weights: Tensor,
) -> tuple[FailureRegion, ...]:
    """Return the regions of a weighted sample, `m x D` normal scores, from the likeliest.

    A region's most probable point is its nearest to the origin of the normal scores.
    """
    failing = margin(scores) < 0
    scores, weights = scores[failing], weights[failing]
    if not len(scores) or margin(0 * scores[:1]) < 0:
        return ()
    ends = _descended(margin, _starts(scores))
    points = ends[:0]
    for end in ends[ends.norm(dim=-1).argsort()]:
        if ((points - end).norm(dim=-1) > SAME_POINT * end.norm()).all():
            points = torch.cat([points, end[None]])
    nearest = (scores @ points.mT / points.square().sum(-1)).argmax(-1)
    shares = weights.new_zeros(len(points)).index_add_(0, nearest, weights / weights.sum())
    found = zip(
        in_units(points).tolist(), points.norm(dim=-1).tolist(), shares.tolist(), strict=True
    )
    regions = [
        FailureRegion(dict(zip(names, point, strict=True)), distance, share)
        for point, distance, share in found
        if share >= LEAST_SHARE
    ]
    return tuple(sorted(regions, key=lambda region: -region.share))


def _starts(scores: Tensor) -> Tensor:
    """Return starts in different regions, `k x D`, from the scores of failing points.

    Each is the point nearest to the origin, after those behind an earlier start are dropped.
    """
    starts: list[Tensor] = []
    while len(scores) and len(starts) < MOST_STARTS:
        starts.append(scores[scores.norm(dim=-1).argmin()])
        scores = scores[scores @ starts[-1] < 0.9 * starts[-1].square().sum()]
    return torch.stack(starts)


def _descended(margin: Callable[[Tensor], Tensor], starts: Tensor) -> Tensor:
    """Slide each start along the limit towards the origin: Hasofer and Lind's steps, damped."""
    z, eye = starts, STEP * torch.eye(starts.shape[-1]).to(starts)
    offsets = torch.cat([0 * eye[:1], eye, -eye])
    for count in range(STEPS):
        values = margin((z[:, None] + offsets).flatten(0, 1)).view(len(z), -1)
        here, above, below = values.split([1, len(eye), len(eye)], 1)
        slope = (above - below) / (2 * STEP)
        size = slope.norm(dim=-1, keepdim=True).clamp_min(1e-300)
        normal, off = slope / size, (here / size).clamp(-1, 1)
        along = z - (z * normal).sum(-1, keepdim=True) * normal
        z = (
            z
            - off * normal
            - along * (0.6 if count < STEPS / 2 else 0.2 if count < STEPS - 3 else 0)
        )
    sound = (off.abs() < 0.05) & (z.norm(dim=-1) <= starts.norm(dim=-1) + 0.05)[:, None]
    return z[sound[:, 0]] if sound.any() else starts[:1]
