"""The built-in kernels, as functions of a squared distance r².

Each profile takes r² and a raw shape parameter, which only the last two use. `value_` may
overwrite r². `slopes` is given the value k too, and returns ∂k/∂r² and ∂k/∂raw.
Rasmussen and Williams (2006), §4.2.1; Oger et al. (2015), Appendix C.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

TINY = 1e-300
LOG2_E = math.log2(math.e)
"""Exponentials are taken in base 2, and roots by `rsqrt`: torch does both several times faster."""


def _root(r2: Tensor) -> Tensor:
    return (r2 + TINY).rsqrt_().mul_(r2)


class Profile:
    """A kernel family, as a function of r²."""

    name: str
    shape_name: str | None = None

    def shape(self, raw: Tensor) -> Tensor:
        """Return the shape parameter as the literature writes it."""
        return raw

    def value_(self, r2: Tensor, raw: Tensor) -> Tensor:
        """Return k, shaped like `r2`, which it may overwrite."""
        raise NotImplementedError

    def slopes(self, r2: Tensor, k: Tensor, raw: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return ∂k/∂r², and ∂k/∂raw if the family has a shape parameter."""
        raise NotImplementedError


class Matern12(Profile):
    """exp(−r)."""

    name = "matern12"

    def value_(self, r2: Tensor, raw: Tensor) -> Tensor:
        return _root(r2).mul_(-LOG2_E).exp2_()

    def slopes(self, r2: Tensor, k: Tensor, raw: Tensor) -> tuple[Tensor, None]:
        return r2.rsqrt().nan_to_num_(posinf=0).mul_(k).mul_(-0.5), None


class Matern32(Profile):
    """(1 + s)·exp(−s), with s = √3·r."""

    name = "matern32"

    def value_(self, r2: Tensor, raw: Tensor) -> Tensor:
        r = _root(r2)
        decay = torch.mul(r, -(3**0.5) * LOG2_E, out=r2).exp2_()
        return decay.addcmul_(decay, r, value=3**0.5)

    def slopes(self, r2: Tensor, k: Tensor, raw: Tensor) -> tuple[Tensor, None]:
        return _root(r2).mul_(-(3**0.5) * LOG2_E).exp2_().mul_(-1.5), None


class Matern52(Profile):
    """(1 + s + s²/3)·exp(−s), with s = √5·r."""

    name = "matern52"

    def value_(self, r2: Tensor, raw: Tensor) -> Tensor:
        r = _root(r2)
        polynomial = r2.add_(r, alpha=3 / 5**0.5)
        decay = r.mul_(-(5**0.5) * LOG2_E).exp2_()
        return decay.addcmul_(decay, polynomial, value=5 / 3)

    def slopes(self, r2: Tensor, k: Tensor, raw: Tensor) -> tuple[Tensor, None]:
        rise = _root(r2).mul_(5**0.5).add_(1)
        return rise.div_(rise.add(r2, alpha=5 / 3)).mul_(k).mul_(-5 / 6), None


class Rbf(Profile):
    """exp(−r²/2)."""

    name = "rbf"

    def value_(self, r2: Tensor, raw: Tensor) -> Tensor:
        return r2.mul_(-0.5 * LOG2_E).exp2_()

    def slopes(self, r2: Tensor, k: Tensor, raw: Tensor) -> tuple[Tensor, None]:
        return -0.5 * k, None


class GammaExponential(Profile):
    """exp(−r^γ), with γ = 2·sigmoid(raw) between 0 and 2."""

    name, shape_name = "gamma_exponential", "gamma"

    def shape(self, raw: Tensor) -> Tensor:
        return 2 * raw.sigmoid()

    def value_(self, r2: Tensor, raw: Tensor) -> Tensor:
        return r2.add_(TINY).log2_().mul_(raw.sigmoid()).exp2_().mul_(-LOG2_E).exp2_()

    def slopes(self, r2: Tensor, k: Tensor, raw: Tensor) -> tuple[Tensor, Tensor]:
        half, log_r2 = raw.sigmoid(), (r2 + TINY).log2_()
        along_log = (half * log_r2).exp2_().mul_(k).mul_(-half)
        by_shape = log_r2.mul_(along_log).mul_((1 - half) / LOG2_E)
        return along_log.div_(r2).nan_to_num_(0, 0, 0), by_shape


class RationalQuadratic(Profile):
    """(1 + r²/2α)^(−α), with α = exp(raw)."""

    name, shape_name = "rational_quadratic", "alpha"

    def shape(self, raw: Tensor) -> Tensor:
        return raw.exp()

    def value_(self, r2: Tensor, raw: Tensor) -> Tensor:
        alpha = raw.exp()
        return r2.mul_(0.5 / alpha).log1p_().mul_(-LOG2_E * alpha).exp2_()

    def slopes(self, r2: Tensor, k: Tensor, raw: Tensor) -> tuple[Tensor, Tensor]:
        ratio = r2 * (0.5 / raw.exp())
        by_shape = ratio.log1p().mul_(k).mul_(-raw.exp())
        slope = torch.div(k, ratio.add_(1), out=ratio).mul_(-0.5)
        return slope, by_shape.addcmul_(slope, r2, value=-1)


PROFILES = (Matern12(), Matern32(), Matern52(), Rbf(), GammaExponential(), RationalQuadratic())
"""A kernel's family is its position here. Saved models rely on the order."""

KERNELS = tuple(profile.name for profile in PROFILES)


class Families:
    """A batch of kernels, each with its own profile. `codes` has shape `batch`, on the host."""

    def __init__(self, codes: np.ndarray, device: torch.device) -> None:
        self.codes = codes
        self.members: list[tuple[Profile, slice | Tensor]] = []
        for code in np.unique(codes):
            at = np.flatnonzero(codes == code)
            run = slice(at[0], at[-1] + 1) if at[-1] - at[0] < len(at) else None
            self.members.append((PROFILES[code], run or torch.from_numpy(at).to(device)))

    def __call__(self, r2: Tensor, raw: Tensor) -> Tensor:
        """Return k for `... x batch x m x n` squared distances, which may be overwritten."""
        if torch.is_grad_enabled() and (r2.requires_grad or raw.requires_grad):
            return _Differentiable.apply(r2, raw, self)
        if len(self.members) == 1:
            return self.members[0][0].value_(r2, raw[..., None, None])
        if r2.stride(-1) > 1 and r2.stride(-2) == 1:
            return self(r2.mT, raw).mT
        flat, raw = self._flatten(r2), raw.reshape(-1, 1, 1)
        for profile, at in self.members:
            flat[:, at] = profile.value_(flat[:, at], raw[at])
        return flat.view(r2.shape)

    def slopes(self, r2: Tensor, k: Tensor, raw: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return ∂k/∂r² and ∂k/∂raw, shaped like `r2`. The second may be None where it is 0."""
        if len(self.members) == 1:
            return self.members[0][0].slopes(r2, k, raw[..., None, None])
        flat, k, raw = self._flatten(r2), self._flatten(k), raw.reshape(-1, 1, 1)
        by_distance, by_shape = torch.empty_like(flat), torch.zeros_like(flat)
        for profile, at in self.members:
            by_distance[:, at], slope = profile.slopes(flat[:, at], k[:, at], raw[at])
            if slope is not None:
                by_shape[:, at] = slope
        return by_distance.view(r2.shape), by_shape.view(r2.shape)

    def _flatten(self, matrices: Tensor) -> Tensor:
        leading = matrices.shape[:-2].numel() // self.codes.size
        return matrices.reshape(leading, self.codes.size, *matrices.shape[-2:])


class _Differentiable(torch.autograd.Function):
    """A profile whose gradient comes from its analytic slopes."""

    @staticmethod
    def forward(ctx: Any, r2: Tensor, raw: Tensor, families: Families) -> Tensor:
        k = families(r2.clone(), raw).clone()
        ctx.save_for_backward(r2, k, raw)
        ctx.families = families
        return k

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor, Tensor | None, None]:
        r2, k, raw = ctx.saved_tensors
        by_distance, by_shape = ctx.families.slopes(r2, k, raw)
        if by_shape is not None:
            by_shape = (upstream[0] * by_shape).sum((-1, -2)).sum_to_size(raw.shape)
        return upstream[0] * by_distance, by_shape, None
