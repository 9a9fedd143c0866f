"""Many roots of increasing functions at once, on any device (Chandrupatla 1997).

Inverse quadratic interpolation is used where the last three points look smooth, and else bisection.
So a smooth function takes about six values, and one that jumps is still bracketed to rounding.
"""

from collections.abc import Callable

import torch
from torch import Tensor

RESOLUTION = 4e-16
"""A bracket is closed when its width is this share of 1 + |x|."""

CLOSING_IN = 1e-2
"""A function has a slope at its root if the value before the last was below this, and not yet 0."""

MOST_STEPS = 100

Excess = Callable[[Tensor, Tensor | slice], Tensor]
"""Maps `... x k` trial values, and the k columns that they are for, to the functions' values."""


def first_reaching_zero(excess: Excess, low: Tensor, high: Tensor, tolerance: float) -> Tensor:
    """Return the least x from `low` to `high`, `... x m`, at which `excess` is 0 or more.

    It is `high` if there is none. A value within `tolerance` of 0 counts as 0, unless the function
    may be flat there. A column is evaluated only until all of its roots are found.
    """
    if not low.numel():
        return low
    # The root lies between a, the latest point, and b. c is the one that they replaced.
    a, b = low, torch.maximum(high - 2 * RESOLUTION * (1 + high.abs()), low)
    fa, fb = excess(a, slice(None)), excess(b, slice(None))
    roots, is_open = torch.where(fa >= -tolerance, low, high), (fa < -tolerance) & (fb >= 0)
    columns, share = torch.arange(low.shape[-1], device=low.device), fa / (fa - fb)
    for _ in range(MOST_STEPS):
        at = is_open.reshape(-1, len(columns)).any(0).nonzero()[:, 0]
        if not len(at):
            break
        if len(at) < len(columns):
            parts = columns, a, b, fa, fb, share, is_open
            columns, a, b, fa, fb, share, is_open = (x.index_select(-1, at) for x in parts)
        least = (RESOLUTION / 2 * (1 + a.abs()) / (b - a).abs()).clamp_max(0.5)
        x = torch.lerp(a, b, share.nan_to_num(0.5).clamp(least, 1 - least))
        fx = excess(x, columns)
        same, before = (fx < 0) == (fa < 0), torch.minimum(fa.abs(), fb.abs())
        is_hit = (fx.abs() <= tolerance) & (before > tolerance) & (before < CLOSING_IN)
        c, fc, b, fb = a.where(same, b), fa.where(same, fb), b.where(same, a), fb.where(same, fa)
        a, fa = x, fx
        best = torch.where(is_hit, a, torch.maximum(a, b))
        roots.index_copy_(-1, columns, best.where(is_open, roots.index_select(-1, columns)))
        is_open = is_open & ~is_hit & ((b - a).abs() > RESOLUTION * (1 + a.abs()))
        along, rise = (a - b) / (c - b), (fa - fb) / (fc - fb)
        is_smooth = (rise.square() < along) & ((1 - rise).square() < 1 - along)
        share = fa / (fc - fb) * ((c - a) / (b - a) * fb / (fc - fa) - fc / (fb - fa))
        share = share.where(is_smooth, 0.5)
    return roots
