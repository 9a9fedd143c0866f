"""The classic POD and fragility fits, which do not use the Student process.

A signal gets a straight line with normal scatter (Berens' regression), censored if values are tied
at a floor or a ceiling. On logarithmic axes that is the lognormal fragility curve. Hits and misses
get a logit or a probit.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special, stats
from scipy.optimize import brentq
from torch import Tensor

from gprisk.numerics.arguments import as_tensor, check_level
from gprisk.numerics.ties import censored_sides
from gprisk.risk.analyses.regressions import Regression

FOR_LOG_SIZE = 2.0
"""The log prior odds of a logarithmic size, for hit/miss and censored runs. They hardly tell the
two axes apart, and the linear one has the shorter tail, so to choose it by chance is unsafe."""

LEAST_MEASURED = 3
"""A signal with fewer values between its floor and its ceiling is taken as hits and misses."""

NO_SCATTER = 1e-7
"""Measured values lie on a line if their scatter is below this share of the signal's std."""


class LeastSquares(NamedTuple):
    """What the exact bound of a line through measured values needs to know of their sizes s."""

    runs: int
    mean: float
    squares: float  # Σ(s − its mean)²


@dataclass(frozen=True, repr=False)
class ClassicFit:
    """The fitted curve, F((s − centre)/dispersion), where s is the size a or its logarithm.

    The size is the curve's input. F is Φ, or the logistic cdf for a logit. The dispersion is
    negative for a falling curve.

    Attributes:
        kind: "linear" or "censored" for a signal; "logit" or "probit" for hits and misses.
        separated: Whether hits and misses do not overlap. The likeliest curve is then a step
            anywhere between them. It is put in the middle, and only its bound says much.
    """

    log_size: bool
    log_output: bool
    centre: float
    dispersion: float
    _basis: LeastSquares | Regression
    kind: str = "linear"
    separated: bool = False

    def probability(self, size: Any) -> Tensor:
        """Return the probability of failure at these values of the curve's input."""
        values = as_tensor(size, "size")
        values = values.clamp_min(0).log() if self.log_size else values
        scores = (values - self.centre) / self.dispersion
        return scores.sigmoid() if self.kind == "logit" else torch.special.log_ndtr(scores).exp()

    def crossing(self, probability: float, confidence: float | None = None) -> float | None:
        """Return where the curve, or its one-sided lower bound, reaches `probability`.

        The bound is exact for a "linear" fit, and else comes from the likelihood ratio.
        """
        quantile = special.logit if self.kind == "logit" else special.ndtri
        score = quantile(check_level("probability", probability))
        size = self.centre + score * self.dispersion
        if confidence is not None:
            wanted = check_level("confidence", confidence)
            if isinstance(self._basis, Regression):
                size = self._basis.bound(score, size, wanted)
            else:
                size = self._exact_bound(self._basis, score, wanted)
        if size is None:
            return None
        return math.exp(min(size, 700)) if self.log_size else float(size)

    def to_dict(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "separated": self.separated,
            "log_size": self.log_size,
            "log_output": self.log_output,
            "dispersion": abs(self.dispersion),
            "a50": self.crossing(0.5),
            "a90": self.crossing(0.9),
            "a90_95": self.crossing(0.9, 0.95),
        }

    def __repr__(self) -> str:
        marks = f"a50={self.crossing(0.5):.4g}, a90={self.crossing(0.9):.4g}"
        return f"ClassicFit({form_of(self)} axes, {marks})"

    def _exact_bound(self, sizes: LeastSquares, score: float, confidence: float) -> float | None:
        """Return the s at which the lower bound is Φ(`score`), by the noncentral Student law."""

        def excess(seen: float) -> float:
            gap = self.centre + seen * self.dispersion - sizes.mean
            error = (1 / sizes.runs + gap**2 / sizes.squares) ** 0.5
            return stats.nct.cdf(seen / error, sizes.runs - 2, score / error) - confidence

        for reach in (1, 2, 4, 8, 30):
            if excess(score - reach) < 0 < excess(score + reach):
                return self.centre + brentq(excess, score - reach, score + reach) * self.dispersion
        return None


Candidates = Iterator[tuple[float, ClassicFit]]
"""Fits, each after its log likelihood up to a constant that they share."""


def form_of(fit: ClassicFit) -> str:
    """Name a fit's kind and axes, such as "log-log", "censored, log-linear" or "probit, log"."""
    size, output = ("log" if log else "linear" for log in (fit.log_size, fit.log_output))
    if fit.kind in ("logit", "probit"):
        return f"{fit.kind}, {size}"
    return f"{size}-{output}" if fit.kind == "linear" else f"{fit.kind}, {size}-{output}"


def classic_fit(
    sizes: np.ndarray,
    outputs: np.ndarray,
    limit: float,
    *,
    fails_above: bool,
    points: np.ndarray | None = None,
) -> ClassicFit | None:
    """Return the likeliest fit of the kind that `n` runs call for, or None if they show no curve.

    `points`, `n x D`, are all their inputs, if the size is not the only one.
    """
    values = np.unique(outputs)
    if len(values) < 2 or np.ptp(sizes) == 0:
        return None
    sides = censored_sides(sizes if points is None else points, outputs)
    fails = outputs > limit if fails_above else outputs < limit
    if len(values) == 2 or (sides.any() and (sides == 0).sum() < LEAST_MEASURED):
        fits = _hit_miss_fits(sizes, fails)
    elif (np.where(fails == fails_above, -1, 1) == sides).any():
        return None  # the floor or the ceiling keeps the signal from ever crossing the limit
    else:
        fits = _signal_fits(sizes, outputs, limit, sides, 1 if fails_above else -1)
    return max(fits, key=lambda pair: pair[0], default=(0, None))[1]


def _signal_fits(
    sizes: np.ndarray, outputs: np.ndarray, limit: float, sides: np.ndarray, sign: int
) -> Candidates:
    """Fit the line on each of the linear and logarithmic axes that the runs allow.

    `sides` marks the censored runs. `sign` is 1 if a part fails above the limit, and else −1.
    """
    can_log = sizes.min() > 0, min(outputs.min(), limit) > 0
    for axes in product(*({False, bool(can)} for can in can_log)):
        s = np.log(sizes) if axes[0] else sizes
        y, u = (np.log(outputs), np.log(limit)) if axes[1] else (outputs, limit)
        runs = axes, s, sign * y, sign * u
        found = _censored(*runs, sign * sides) if sides.any() else _least_squares(*runs)
        if found is not None:
            prior = FOR_LOG_SIZE * axes[0] * sides.any()
            yield found[0] + prior - (y[sides == 0].sum() if axes[1] else 0), found[1]


def _least_squares(
    axes: tuple[bool, ...], s: np.ndarray, y: np.ndarray, limit: float
) -> tuple[float, ClassicFit] | None:
    """Return the line's log likelihood, and its curve of P(y > limit), unless it is flat."""
    offsets, squares = s - s.mean(), s.var() * len(s)
    slope = offsets @ (y - y.mean()) / squares if squares else 0
    if not slope or np.ptp(y) == 0:
        return None
    left = np.linalg.norm(y - y.mean() - slope * offsets) / (len(s) - 2) ** 0.5
    scatter = max(left, 1e-12 * y.std())
    centre, dispersion = s.mean() + (limit - y.mean()) / slope, scatter / slope
    basis = LeastSquares(len(s), float(s.mean()), float(squares))
    fit = ClassicFit(axes[0], axes[1], float(centre), float(dispersion), basis)
    return -len(s) * (math.log(scatter * math.sqrt(2 * math.pi)) + 0.5), fit


def _censored(
    axes: tuple[bool, ...], s: np.ndarray, y: np.ndarray, limit: float, sides: np.ndarray
) -> tuple[float, ClassicFit] | None:
    """The same as `_least_squares`, if the runs that `sides` marks are censored."""
    is_measured, slack = sides == 0, NO_SCATTER * y.std()
    line = np.column_stack([np.ones(len(s)), (s - s.mean()) / s.std()])
    errors = line @ np.linalg.lstsq(line[is_measured], y[is_measured])[0] - y
    if np.where(is_measured, np.abs(errors), -sides * errors).max() <= slack:
        # One line agrees with every run, so the likelihood has no maximum.
        found = _least_squares(axes, s[is_measured], y[is_measured], limit)
        return found and (found[0], replace(found[1], kind="censored"))
    regression = Regression.of_signal(s, y - limit, sides)
    if not regression.best.theta[1]:
        return None
    figures = regression.centre_and_dispersion()
    fit = ClassicFit(axes[0], axes[1], *figures, regression, "censored")
    return regression.best.log_likelihood, fit


def _hit_miss_fits(sizes: np.ndarray, hits: np.ndarray) -> Candidates:
    """Fit a logit and a probit, on the size and on its logarithm if it has one."""
    if hits.all() or not hits.any():
        return
    for log_size, kind in product((True, False)[int(sizes.min() <= 0) :], ("logit", "probit")):
        s = np.log(sizes) if log_size else sizes
        regression = Regression.of_hits(s, hits, is_logistic=kind == "logit")
        slope = regression.best.theta[1]
        if abs(slope) < 1e-9:
            continue
        below, above = (s[~hits], s[hits]) if slope > 0 else (s[hits], s[~hits])
        if below.max() <= above.min():
            # All four are as likely. The first has the longest tail, and so the safest bound.
            step = float(below.max() + above.min()) / 2, math.copysign(1e-12 * s.std(), slope)
            yield 0, ClassicFit(log_size, False, *step, regression, kind, separated=True)
            return
        fit = ClassicFit(log_size, False, *regression.centre_and_dispersion(), regression, kind)
        yield regression.best.log_likelihood + FOR_LOG_SIZE * log_size, fit
