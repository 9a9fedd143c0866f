"""Many small minimisations at once, by damped Newton steps inside a box."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Objective = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
"""Maps `r` row numbers and `r x P` points to values, `r`, gradients, `r x P`, and curvatures,
`r x P x P`. A curvature is a positive definite approximation to the Hessian."""

FIRST_REACH, LONGEST_REACH, SHORTEST_REACH = 1.5, 4.0, 1e-3
"""The trust radius, which bounds each entry of a step: at the start, at most, and the size at which
a row stops."""
PATIENCE = 3
"""Steps that every row gets before it can be given up."""


@dataclass(frozen=True)
class Minima:
    """Where each row ended: `point`, `rows x P`; `value`, `rows`; `curvature`, `rows x P x P`."""

    point: Tensor
    value: Tensor
    curvature: Tensor


def minimise(
    objective: Objective,
    start: Tensor,
    bounds: tuple[Tensor, Tensor],
    *,
    active: Tensor | None = None,
    rivals: int = 1,
    lead: float = torch.inf,
    tolerance: float = 0.01,
    steps: int = 60,
) -> Minima:
    """Minimise each row of `start`, `rows x P`, until a step promises less than `tolerance`.

    Each group of `rivals` consecutive rows competes: a row is given up once it has no prospect of
    coming within `lead` of their best. A value that is not finite counts as a step uphill.
    Rows that are not `active` are never evaluated, and keep an infinite value.
    """
    lower, upper = (bound.expand_as(start) for bound in bounds)
    point = start.clamp(lower, upper)
    value, gradient = torch.full_like(start[:, 0], torch.inf), torch.zeros_like(start)
    curvature = torch.diag_embed(torch.ones_like(start))
    rows = (value > 0 if active is None else active).nonzero()[:, 0]
    if not len(rows):
        return Minima(point, value, curvature)
    value[rows], gradient[rows], curvature[rows] = _finite(*objective(rows, point[rows]))
    reach = torch.full_like(value, FIRST_REACH)
    gained = torch.full_like(value, torch.inf)
    for count in range(steps):
        here, slope = point[rows], gradient[rows]
        pinned = ((here <= lower[rows]) & (slope > 0)) | ((here >= upper[rows]) & (slope < 0))
        step, promise = _step(slope * ~pinned, curvature[rows], ~pinned, reach[rows])
        going = (promise > tolerance) & (reach[rows] > SHORTEST_REACH)
        if count >= PATIENCE:
            best = value.view(-1, rivals).amin(1)[rows // rivals]
            going &= value[rows] - 4 * torch.maximum(promise, gained[rows]) < best + lead
        kept = going.nonzero()[:, 0]
        if not len(kept):
            break
        rows, here, slope = rows[kept], here[kept], slope[kept]
        trial = (here + step[kept]).clamp(lower[rows], upper[rows])
        new_value, new_gradient, new_curvature = _finite(*objective(rows, trial))
        gain, step = value[rows] - new_value, trial - here
        better = gain > 0
        new_curvature = _with_secant(new_curvature, step, new_gradient - slope)
        length = step.abs().amax(-1)
        reach[rows] = torch.where(
            better, torch.maximum(reach[rows], 2 * length).clamp_max(LONGEST_REACH), length / 3
        )
        gained[rows] = torch.where(better, gain, gained[rows] / 2).nan_to_num(posinf=1e300)
        value[rows] = torch.where(better, new_value, value[rows])
        point[rows] = torch.where(better[:, None], trial, here)
        gradient[rows] = torch.where(better[:, None], new_gradient, slope)
        curvature[rows] = torch.where(better[:, None, None], new_curvature, curvature[rows])
    return Minima(point, value, curvature)


def _finite(value: Tensor, gradient: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Give a row that could not be evaluated an infinite value and no slope."""
    sound = (value + gradient.sum(-1) + curvature.sum((-1, -2))).isfinite()
    eye = torch.eye(gradient.shape[-1], dtype=value.dtype, device=value.device)
    return (
        torch.where(sound, value, torch.inf),
        torch.where(sound[:, None], gradient, 0),
        torch.where(sound[:, None, None], curvature, eye),
    )


def _step(slope: Tensor, curvature: Tensor, free: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
    """Return the least damped step with no entry beyond `reach`, and the gain that it promises."""
    eye = torch.eye(slope.shape[-1], dtype=slope.dtype, device=slope.device)
    curvature = torch.where(free[:, :, None] & free[:, None, :], curvature, eye)
    shares = torch.logspace(-3, 0, 5, dtype=slope.dtype, device=slope.device) - 1e-3
    damping = (slope.norm(dim=-1) / reach)[:, None] * shares
    damped = curvature[:, None] + damping[..., None, None] * eye
    factor = torch.linalg.cholesky_ex(damped).L
    steps = -torch.cholesky_solve(slope[:, None, :, None], factor)[..., 0].nan_to_num()
    too_long = steps.abs().amax(-1) > reach[:, None]
    choice = too_long.sum(-1).clamp_max(len(shares) - 1)
    step = steps.take_along_dim(choice[:, None, None], 1)[:, 0]
    return step, -0.5 * (slope * step).sum(-1)


def _with_secant(curvature: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """Return the curvature updated by a step and its change of gradient (Powell's damped BFGS)."""
    expected = (curvature @ step[..., None])[..., 0]
    claimed = (step * expected).sum(-1, keepdim=True).clamp_min(1e-300)
    seen = (step * change).sum(-1, keepdim=True)
    share = torch.where(seen < 0.2 * claimed, 0.8 * claimed / (claimed - seen), 1.0)
    change = share * change + (1 - share) * expected
    added = change / (step * change).sum(-1, keepdim=True).clamp_min(1e-300).sqrt()
    removed = expected / claimed.sqrt()
    return curvature + added[:, :, None] * added[:, None] - removed[:, :, None] * removed[:, None]
