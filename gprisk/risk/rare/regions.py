"""The separate failure regions, and the most probable point of each."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from gprisk.inputs import Inputs
from gprisk.inputs.joint import independent_steps, roles_of

MOST_STARTS, STEPS = 16, 36
MOST_SLOPES, FEW_STEPS = 1024, 16
"""A step takes a finite difference for each start and input. Many inputs get fewer starts, and
hundreds get fewer steps too."""

STEP, SAME_POINT, LEAST_SHARE = 1e-2, 0.15, 0.005
"""The step of a finite difference, in normal scores; the gap, relative to their distance from the
origin, within which two points are one; and the least share of the risk that is reported."""


@dataclass(frozen=True)
class FailureRegion:
    """A failure region, with its most probable point (the design point).

    `point` is in the user's units, with any text as its label. `distance` is its distance from
    the origin of the normal scores, and `share` is the region's share of the risk. `sigmas` says
    how far out each input is that has an order, and `corner` is where the part fails first.
    """

    point: dict[str, Any]
    distance: float
    share: float
    sigmas: dict[str, float] = field(default_factory=dict)
    corner: str | None = None

    def shifted(self, moves: Mapping[str, float]) -> "FailureRegion":
        """Return the region for laws that have been moved by these amounts."""
        point = {name: x + moves[name] if moves[name] else x for name, x in self.point.items()}
        return replace(self, point=point)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


Margin = Callable[[Tensor], Tensor]
"""Maps `m x D` normal scores to values that are below 0 where the part fails."""


def failure_regions(
    margin: Margin,
    corners: Mapping[str, Margin],
    inputs: Inputs,
    scores: Tensor,
    weights: Tensor,
    idle: Collection[int],
) -> tuple[FailureRegion, ...]:
    """Return the regions of a weighted sample, `m x D` normal scores, from the likeliest.

    A region's most probable point is its nearest to the origin of the normal scores. An input with
    separate values has no slope, so it keeps the value at which the search began. The
    `idle` inputs have no effect, so they stay at their medians.
    """
    failing, roles = margin(scores) < 0, roles_of(inputs)
    scores, weights = scores[failing], weights[failing]
    if not len(scores) or margin(0 * scores[:1]) < 0:
        return ()
    matters = scores.new_tensor([at not in idle for at in range(len(roles))])
    moves = matters * scores.new_tensor([role.steps is None for role in roles.values()])
    scores = scores * matters
    for column, steps in independent_steps(inputs).items():
        scores[:, column] = steps.innermost(scores[:, column])
    starts = _starts(scores)[: max(MOST_SLOPES // (len(roles) - len(idle) + 1), 2)]
    ends = _descended(margin, starts, moves) if moves.any() else starts
    points = ends[:0]
    for end in ends[ends.norm(dim=-1).argsort()]:
        if ((points - end).norm(dim=-1) > SAME_POINT * end.norm()).all():
            points = torch.cat([points, end[None]])
    nearest = (scores @ points.mT / points.square().sum(-1)).argmax(-1)
    shares = weights.new_zeros(len(points)).index_add_(0, nearest, weights / weights.sum())
    regions = [
        _region(inputs, corners, point[None], share)
        for point, share in zip(points, shares.tolist(), strict=True)
        if share >= LEAST_SHARE
    ]
    return tuple(sorted(regions, key=lambda region: -region.share))


def _region(
    inputs: Inputs, corners: Mapping[str, Margin], z: Tensor, share: float
) -> FailureRegion:
    """Return the region whose most probable point has the normal scores z, `1 x D`."""
    roles = roles_of(inputs)
    values = dict(zip(roles, inputs.from_normal(z).cpu().numpy().T, strict=True))
    return FailureRegion(
        point={name: role.written(values[name].item()) for name, role in roles.items()},
        distance=float(z.norm()),
        share=share,
        sigmas={
            k: x.scores(values[k]).clip(-40, 40).item() for k, x in roles.items() if x.is_ordered
        },
        corner=min(corners, key=lambda name: float(corners[name](z)), default=None),
    )


def _starts(scores: Tensor) -> Tensor:
    """Return starts in different regions, `k x D`, from the scores of failing points.

    Each is the point nearest to the origin, after those behind an earlier start are dropped.
    """
    starts: list[Tensor] = []
    while len(scores) and len(starts) < MOST_STARTS:
        starts.append(scores[scores.norm(dim=-1).argmin()])
        scores = scores[scores @ starts[-1] < 0.9 * starts[-1].square().sum()]
    return torch.stack(starts)


def _descended(margin: Margin, starts: Tensor, moves: Tensor) -> Tensor:
    """Slide each start along the limit towards the origin: Hasofer and Lind's steps, damped.

    `moves`, `D`, is 1 for the inputs that may move, and else 0.
    """
    z, eye = starts, STEP * moves.diag()[moves > 0]
    offsets = torch.cat([0 * eye[:1], eye, -eye])
    steps = STEPS if len(eye) <= MOST_SLOPES // 4 else FEW_STEPS
    for count in range(steps):
        values = margin((z[:, None] + offsets).flatten(0, 1)).view(len(z), -1)
        here, above, below = values.split([1, len(eye), len(eye)], 1)
        slope = (above - below) @ eye.sign() / (2 * STEP)
        size = slope.norm(dim=-1, keepdim=True).clamp_min(1e-300)
        normal, off = slope / size, (here / size).clamp(-1, 1)
        along = z * moves - (z * normal).sum(-1, keepdim=True) * normal
        z = (
            z
            - off * normal
            - along * (0.6 if count < steps / 2 else 0.2 if count < steps - 3 else 0)
        )
    sound = (off.abs() < 0.05) & (z.norm(dim=-1) <= starts.norm(dim=-1) + 0.05)[:, None]
    return z[sound[:, 0]] if sound.any() else starts[:1]
