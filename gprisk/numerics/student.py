"""The Student distribution, with relative accuracy in the far tail. `dof=inf` makes it normal.

With z² = ν·log(1 + t²/ν), the tail is P(T > t) = exp(−z²/2)·g(z) for t ≥ 0, where

    g(z) = 1/(ν·B(ν/2, 1/2)) · ∫ exp(−(r² − z²)/2)·r/sqrt(1 − exp(−r²/ν)) dr,   r from z to ∞

is smooth and varies slowly. Its logarithm is tabulated once for each ν, so a value costs one
look-up and one polynomial, with no loop that depends on the data.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import torch
from scipy import special
from torch import Tensor

CELLS, DEGREE = 256, 5
HALF_WAY = 4.0
"""The cells are even in z/(z + HALF_WAY), which maps every z into 0 to 1."""

NEWTON_STEPS = 7

Dof: TypeAlias = float | Tensor
"""Degrees of freedom: one number, or a tensor if the members of a batch differ."""


def for_each_dof(dof: Dof, function: Callable[[float], Tensor], trailing: int = 0) -> Tensor:
    """Return `function(dof)`, in which each member of a batch has its own degrees of freedom.

    The function's values have `trailing` axes after those of a tensor `dof`.
    """
    if not isinstance(dof, Tensor):
        return function(dof)
    first, *others = dof.unique().tolist()
    values, aligned = function(first), dof[(..., *[None] * trailing)]
    for other in others:
        values = torch.where(aligned == other, function(other), values)
    return values


def student_log_pdf(t: Tensor, dof: float) -> Tensor:
    """Return the log density of the standard Student distribution, shaped like `t`."""
    if math.isinf(dof):
        return -(t.square() + math.log(2 * math.pi)) / 2
    return -(dof + 1) / 2 * _log_stretch(t, dof) - _log_beta(dof) - math.log(dof) / 2


def student_log_tail(t: Tensor, dof: float) -> Tensor:
    """Return log P(T > t)."""
    return torch.special.log_ndtr(-t) if math.isinf(dof) else _LogTail.apply(t, dof)


def student_far_tail(size: Tensor, dof: float) -> Tensor:
    """Return P(T > size) for size ≥ 0. It is cheaper than `student_cdf`, and not for gradients."""
    if math.isinf(dof):
        return torch.erfc(size * 0.5**0.5).mul_(0.5)
    return (
        _log_tail(size.square().div_(dof).log1p_().mul_(dof), dof).mul_(math.log2(math.e)).exp2_()
    )


def student_cdf(t: Tensor, dof: float) -> Tensor:
    """Return P(T ≤ t)."""
    return student_log_tail(-t, dof).exp()


def student_quantile(p: Tensor, dof: float) -> Tensor:
    """Return the t with P(T ≤ t) = p."""
    if math.isinf(dof):
        return torch.special.ndtri(p)
    with torch.no_grad():
        tail = torch.minimum(p, 1 - p)
        z = -torch.special.ndtri(tail.clamp_min(1e-308))
        for _ in range(NEWTON_STEPS):
            log_tail = _log_tail(z.square(), dof)
            z = z.clamp_min(1e-100)
            rate = z / (-(-z.square() / dof).expm1()).sqrt() / dof
            slope = rate * (-z.square() / 2 - _log_beta(dof) - log_tail).exp()
            z = (z + (log_tail - tail.clamp_min(1e-308).log()) / slope).clamp_min(0)
        w = z.square() / dof
        size = (w / 2).exp() * (-dof * (-w).expm1()).sqrt()
        t = torch.where(tail == 0, math.inf, size) * torch.where(p == 0.5, 0, (p - 0.5).sign())
    if not p.requires_grad:
        return t
    return t + (p - p.detach()) * (-student_log_pdf(t, dof)).exp().nan_to_num()


class _LogTail(torch.autograd.Function):
    """log P(T > t), with its analytic derivative."""

    @staticmethod
    def forward(ctx: Any, t: Tensor, dof: float) -> Tensor:
        far = _log_tail(dof * _log_stretch(t, dof), dof)
        value = torch.where(t >= 0, far, (-far.exp()).log1p())
        ctx.save_for_backward(t, value)
        ctx.dof = dof
        return value

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor, None]:
        t, value = ctx.saved_tensors
        return -upstream[0] * (student_log_pdf(t, ctx.dof) - value).exp().nan_to_num(0), None


def _log_stretch(t: Tensor, dof: float) -> Tensor:
    """Return log(1 + t²/ν), even where t² would overflow."""
    size = t.abs()
    return (size.clamp_max(1e100).square() / dof).log1p() + 2 * (size / 1e100).clamp_min(1).log()


def _log_beta(dof: float) -> float:
    return float(special.betaln(dof / 2, 0.5))


def _log_tail(z2: Tensor, dof: float) -> Tensor:
    """Return log P(T > t) for t ≥ 0, given z² = ν·log(1 + t²/ν)."""
    place = (1 - HALF_WAY / (z2.sqrt() + HALF_WAY)).mul_(CELLS).nan_to_num_(0)
    cell = place.floor().clamp_max_(CELLS - 1)
    within, index = place.sub_(cell), cell.long()
    highest, *others = _table(dof, z2.device)
    log_g = highest.take(index)
    for coefficient in others:
        log_g = torch.addcmul(coefficient.take(index), log_g, within)
    return log_g.sub_(z2, alpha=0.5)


@lru_cache(maxsize=256)
def _table(dof: float, device: torch.device) -> tuple[Tensor, ...]:
    """Return each cell's polynomial for log g, a tensor for each power, the highest first."""
    within = (1 - np.cos((np.arange(DEGREE + 1) + 0.5) * np.pi / (DEGREE + 1))) / 2
    place = (np.arange(CELLS) + within[:, None]) / CELLS
    z = (HALF_WAY * place / (1 - place))[..., None]
    nodes, weights = special.roots_legendre(48)
    length = 80 / (np.sqrt(z**2 + 80) + z)  # beyond it, the integrand is below exp(−40)
    step = length * (nodes + 1) / 2
    r = z + step
    integrand = np.exp(-step * (z + r) / 2) * r / np.sqrt(-np.expm1(-(r**2) / dof))
    log_g = np.log((integrand * length / 2) @ weights / dof) - _log_beta(dof)
    return torch.from_numpy(np.linalg.solve(np.vander(within), log_g)).to(device).unbind()
