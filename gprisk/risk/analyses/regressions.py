"""Straight lines fitted by maximum likelihood to hits and misses, or to a censored signal.

Both give the curve F(γ₀ + γ₁·s) along the size s, where F is the normal or the logistic cdf. With
h = 1/σ as the signal's third parameter, both log likelihoods are concave in θ = (γ₀, γ₁[, h]).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, special

FARTHEST = 1e4
"""A bound is looked for up to this many standard deviations of the sizes from the estimate."""


class Optimum(NamedTuple):
    """The greatest log likelihood, and the θ that has it."""

    log_likelihood: float
    theta: np.ndarray


@dataclass(frozen=True, eq=False)
class Regression:
    """The log likelihood Σ log F(bᵢ·θ) + Σ (log h − (eᵢ·θ)²/2) + `constant`.

    The first sum is over the runs that only bound the signal: hits, misses and censored values. The
    second is over those that measure it. In θ, sizes and signals are standardised.
    """

    bounded: np.ndarray  # the bᵢ: runs x parameters
    measured: np.ndarray  # the eᵢ: runs x parameters
    is_logistic: bool
    size_mean: float
    size_std: float
    start: np.ndarray  # a θ to search from
    constant: float = 0.0

    @classmethod
    def of_hits(cls, sizes: np.ndarray, hits: np.ndarray, *, is_logistic: bool) -> Self:
        """Return the logit or probit regression of `n` booleans on `n` sizes."""
        rows = _line(sizes) * np.where(hits, 1, -1)[:, None]
        return cls(rows, rows[:0], is_logistic, sizes.mean(), sizes.std(), np.zeros(2))

    @classmethod
    def of_signal(cls, sizes: np.ndarray, excess: np.ndarray, sides: np.ndarray) -> Self:
        """Return the censored (Tobit) regression of the signal's `excess` over its limit.

        `sides` is 1 where the true excess is at least the given one, −1 where it is at most that,
        and 0 where it was measured. All three have length `n`.
        """
        line, scaled = _line(sizes), excess / excess.std()
        rows, is_measured = np.column_stack([line, -scaled]), sides == 0
        slopes = np.linalg.lstsq(line, scaled)[0]
        start = np.append(slopes, 1) / max((scaled - line @ slopes).std(), 1e-3)
        bounded = (rows * sides[:, None])[~is_measured]
        constant = -is_measured.sum() * math.log(excess.std() * math.sqrt(2 * math.pi))
        return cls(bounded, rows[is_measured], False, sizes.mean(), sizes.std(), start, constant)

    @cached_property
    def best(self) -> Optimum:
        """The maximum. If hits and misses do not overlap, a steep curve that all but attains it."""
        return self._maximised(np.zeros_like(self.start), np.eye(len(self.start)), self.start)

    def centre_and_dispersion(self) -> tuple[float, float]:
        """Return c and d of the best curve, F((s − c)/d). Its slope must not be 0."""
        intercept, slope = self.best.theta[:2]
        dispersion = self.size_std / slope
        return float(self.size_mean - intercept * dispersion), float(dispersion)

    def bound(self, score: float, estimate: float, confidence: float) -> float | None:
        """Return the one-sided likelihood-ratio bound on the size at which the curve is F(`score`).

        It is the size, beyond the `estimate`, at which the root of the profile deviance is the
        normal quantile of `confidence`. None means that the runs set no bound.
        """
        root = special.ndtri(confidence)
        origin = (estimate - self.size_mean) / self.size_std
        direction = np.sign(root * self.best.theta[1])

        def excess(distance: float) -> float:
            # If hits and misses meet at one size, the deviance jumps there. So it is not evaluated
            # at the estimate, which is within its bound by definition.
            deviance = self._deviance(score, origin + direction * distance) if distance else 0.0
            return deviance**0.5 - abs(root)

        # If a flat line is likely enough, the lower band comes down again at large sizes.
        if self._flat_deviance < root**2:
            return None
        near, far = 0.0, 0.25
        while excess(far) < 0:
            near, far = far, 4 * far
            if far > FARTHEST:
                return None
        distance = optimize.brentq(excess, near, far, xtol=1e-9) if root else 0.0
        return float(estimate + direction * distance * self.size_std)

    @cached_property
    def _flat_deviance(self) -> float:
        """The deviance of the best line without a slope."""
        free = np.delete(np.eye(len(self.start)), 1, 1)
        flat = self._maximised(np.zeros_like(self.start), free, self.start @ free)
        return 2 * max(self.best.log_likelihood - flat.log_likelihood, 0)

    def _deviance(self, score: float, size: float) -> float:
        """Return the deviance of the best line with γ₀ + γ₁·size = score; `size` is standard."""
        axes = np.eye(len(self.start))
        free = axes[:, 1:].copy()
        free[0, 0] = -size
        held = self._maximised(score * axes[0], free, self.start[1:])
        return 2 * max(self.best.log_likelihood - held.log_likelihood, 0)

    def _maximised(self, origin: np.ndarray, free: np.ndarray, start: np.ndarray) -> Optimum:
        """Maximise over θ = origin + free·x, from x = `start`. `free` is `parameters x k`."""
        origin = origin + free @ start
        # In coordinates where the curvature at the start is 1, one tolerance suits all data.
        curvatures, axes = np.linalg.eigh(free.T @ self._terms(origin)[2] @ free)
        free = free @ axes / np.sqrt(curvatures.clip(1e-8))

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient, _ = self._terms(origin + free @ x)
            return -value, -gradient @ free

        found = optimize.minimize(
            loss,
            np.zeros(len(start)),
            jac=True,
            hess=lambda x: free.T @ self._terms(origin + free @ x)[2] @ free,
            method="trust-exact",
            options={"gtol": 1e-8, "initial_trust_radius": 30.0, "max_trust_radius": 1e12},
        )
        return Optimum(-float(found.fun), origin + free @ found.x)

    def _terms(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log likelihood, its gradient, and minus its Hessian."""
        t, errors, count = self.bounded @ theta, self.measured @ theta, len(self.measured)
        if count and theta[-1] <= 0:
            return -math.inf, np.zeros(len(theta)), np.eye(len(theta))
        if self.is_logistic:
            logs, slopes = special.log_expit(t), special.expit(-t)
            bends = slopes * special.expit(t)
        else:
            logs, slopes = special.log_ndtr(t), (2 / math.pi) ** 0.5 / special.erfcx(-t / 2**0.5)
            bends = (slopes * (slopes + t)).clip(0, 1)
        value = logs.sum() - errors @ errors / 2 + self.constant
        gradient = slopes @ self.bounded - errors @ self.measured
        curvature = (self.bounded.T * bends) @ self.bounded + self.measured.T @ self.measured
        if count:
            value += count * math.log(theta[-1])
            gradient[-1] += count / theta[-1]
            curvature[-1, -1] += count / theta[-1] ** 2
        return value, gradient, curvature


def _line(sizes: np.ndarray) -> np.ndarray:
    """Return the columns 1 and the standardised size, `n x 2`."""
    return np.column_stack([np.ones(len(sizes)), (sizes - sizes.mean()) / sizes.std()])
