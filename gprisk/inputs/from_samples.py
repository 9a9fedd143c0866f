"""Margins and a normal copula, fitted to a table of observed inputs."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special, stats

from gprisk.errors import InputError
from gprisk.numerics.arguments import as_tensor, column_names

LEAST_ROWS, MOST_FITTED = 5, 20_000
FOR_NORMAL = 1.0
"""Another family must beat the normal one by this much log likelihood."""


def fit_laws(table: Any) -> tuple[dict[str, Any], np.ndarray]:
    """Return each column's law by name, and the correlation of their normal scores."""
    data = as_tensor(table, "table").detach().cpu().numpy()
    data = data[:, None] if data.ndim == 1 else data
    if data.ndim != 2 or len(data) < LEAST_ROWS or not data.shape[1]:
        raise InputError(
            f"table has the shape {data.shape}. Give a column for each input, and at least "
            f"{LEAST_ROWS} rows."
        )
    names = column_names(table) or [f"x{at + 1}" for at in range(data.shape[1])]
    for name, x in zip(names, data.T, strict=True):
        if not np.isfinite(x).all() or not np.ptp(x):
            raise InputError(
                f'table: column "{name}" has a gap, or never varies. Leave out those rows, or '
                "that column."
            )
    laws = {name: best_law(x) for name, x in zip(names, data.T, strict=True)}
    return laws, _correlation(data)


def best_law(x: np.ndarray) -> Any:
    """Return the most likely of a normal, lognormal, uniform, Gumbel and Weibull law."""
    x = x[:: -(-len(x) // MOST_FITTED)]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        scored = [
            (np.nan_to_num(law.logpdf(x).sum(), nan=-np.inf) - cost, law) for cost, law in _laws(x)
        ]
    return max(scored, key=lambda pair: pair[0])[1]


def _laws(x: np.ndarray) -> Iterator[tuple[float, Any]]:
    """Yield each candidate's penalty, in log likelihood, and its fitted law.

    A bound or a thin tail is a strong claim, so it has a larger penalty.
    """
    mean, std, margin = x.mean(), x.std(ddof=1), np.ptp(x) / (len(x) - 1)
    yield 0, stats.norm(mean, std)
    yield 3 * FOR_NORMAL, stats.uniform(x.min() - margin, np.ptp(x) + 2 * margin)
    mode, scale = stats.gumbel_r.fit((x - mean) / std)
    yield 3 * FOR_NORMAL, stats.gumbel_r(mean + std * mode, std * scale)
    if x.min() > 0:
        centre, sigma = np.log(x).mean(), np.log(x).std(ddof=1)
        yield FOR_NORMAL, stats.lognorm(sigma, scale=np.exp(centre))
        mode, scale = stats.gumbel_l.fit((np.log(x) - centre) / sigma)
        yield (
            3 * FOR_NORMAL,
            stats.weibull_min(1 / (sigma * scale), 0, np.exp(centre + sigma * mode)),
        )


def _correlation(data: np.ndarray) -> np.ndarray:
    """Return the correlation of the ranks' normal scores, shrunk just enough to be definite."""
    scores = special.ndtri((stats.rankdata(data, axis=0) - 0.375) / (len(data) + 0.25))
    matrix = np.atleast_2d(np.corrcoef(scores.T))
    lift = max(0.01 / len(data) - np.linalg.eigvalsh(matrix)[0], 0)
    return (matrix + lift * np.eye(len(matrix))) / (1 + lift)
