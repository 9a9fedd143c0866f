"""Two estimates of the risk that owe nothing to the fitted model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from gprisk.inputs import Inputs
from gprisk.risk import RiskDistribution, Spec
from gprisk.study.runs import Runs

LINEAR_SAMPLES = 2**17
SIGNIFICANCE = 0.002
"""For each of three tests that the runs were drawn from the laws."""


@dataclass(frozen=True)
class LinearCheck:
    """The share of sampled parts that fail under a least-squares plane for each output."""

    risk: float
    samples: int
    r2: float  # adjusted, of the output that is fitted worst


@dataclass(frozen=True)
class CountCheck:
    """The runs that break a spec. `risk` is None unless the runs look drawn from the laws."""

    failing: int
    risk: RiskDistribution | None


def linear_check(
    runs: Runs, inputs: Inputs, specs: Sequence[Spec], seed: int
) -> LinearCheck | None:
    """Return None when the runs are too few to fit a plane and judge it."""
    dof = len(runs.X) - runs.X.shape[1] - 1
    if dof < 1:
        return None
    centre, spread = runs.X.mean(0), _spread(runs.X)
    X, Y = (runs.X - centre) / spread, (runs.Y - runs.Y.mean(0)) / _spread(runs.Y)
    slopes = np.linalg.lstsq(X, Y)[0]
    unexplained = ((Y - X @ slopes) ** 2).sum(0) / dof / np.maximum(Y.var(0, ddof=1), 1e-300)
    points = inputs.sample(LINEAR_SAMPLES, seed=seed).cpu().numpy()
    predicted = runs.Y.mean(0) + (points - centre) / spread @ slopes * _spread(runs.Y)
    risk = _count_failing(predicted, specs) / LINEAR_SAMPLES
    return LinearCheck(risk, LINEAR_SAMPLES, float(1 - unexplained.max()))


def count_check(runs: Runs, inputs: Inputs, specs: Sequence[Spec]) -> CountCheck:
    failing = _count_failing(runs.Y, specs)
    if not _look_drawn(runs.X, inputs):
        return CountCheck(failing, None)
    return CountCheck(failing, RiskDistribution.from_count(failing, len(runs.Y)))


def _look_drawn(X: np.ndarray, inputs: Inputs) -> bool:
    """Test each margin (Kolmogorov–Smirnov), the reach into the tails (χ²), and independence."""
    if not np.ptp(X, axis=0).all():
        return False
    count, width = X.shape
    U = np.column_stack([inputs.laws[name].cdf(X[:, at]) for at, name in enumerate(inputs.names)])
    margins = width * stats.ks_1samp(U, stats.uniform.cdf).pvalue.min()
    Z = stats.norm.ppf(U.clip(1e-12, 1 - 1e-12))
    reach = stats.chi2.sf((Z**2).sum(), Z.size)
    products = (Z.T @ Z)[np.triu_indices(width, 1)] / np.sqrt(count)
    independence = 2 * products.size * stats.norm.sf(np.abs(products).max()) if width > 1 else 1
    return bool(min(margins, 2 * reach, 2 * (1 - reach), independence) > SIGNIFICANCE)


def _count_failing(Y: np.ndarray, specs: Sequence[Spec]) -> int:
    fails = [spec.fails(y).numpy() for spec, y in zip(specs, Y.T, strict=True)]
    return int(np.any(fails, axis=0).sum())


def _spread(values: np.ndarray) -> np.ndarray:
    """Return each column's range, or else a scale at which a constant's rounding errors vanish."""
    spread = np.ptp(values, axis=0)
    return np.where(spread > 0, spread, 1e100)
