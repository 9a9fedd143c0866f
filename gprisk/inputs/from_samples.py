"""Margins and a normal copula, fitted to a table of observed inputs."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special, stats

from gprisk.errors import InputError
from gprisk.inputs.choice import Choice
from gprisk.inputs.separate import separate_law
from gprisk.inputs.steps import Steps
from gprisk.labels import Labels
from gprisk.numerics.arguments import as_tensor, column_names
from gprisk.numerics.frames import coded, columns_of, is_text

LEAST_ROWS, MOST_FITTED = 5, 20_000
FOR_NORMAL = 1.0
"""Another family must beat the normal one by this much log likelihood."""


def fit_laws(table: Any) -> tuple[dict[str, Any], np.ndarray]:
    """Return each column's law by name, and the correlation of their normal scores."""
    columns = (columns_of(table) or {}).items()
    labels = Labels({name: () for name, x in columns if is_text("table", name, x)})
    data = as_tensor(coded(table, "table", None, labels), "table").detach().cpu().numpy()
    data = data[:, None] if data.ndim == 1 else data
    if data.ndim != 2 or len(data) < LEAST_ROWS or not data.shape[1]:
        raise InputError(
            f"table has the shape {data.shape}. Give a column for each input, and at least "
            f"{LEAST_ROWS} rows."
        )
    names = column_names(table) or [f"x{at + 1}" for at in range(data.shape[1])]
    for name, x in zip(names, data.T, strict=True):
        if not np.isfinite(x).all():
            raise InputError(
                f'table: column "{name}" has a gap. Leave out those rows, or that column.'
            )
    laws = {name: _law(x, labels.get(name)) for name, x in zip(names, data.T, strict=True)}
    # The order of more than two texts means nothing, so no copula can carry their dependence.
    unordered = [len(labels.get(name, ())) > 2 for name in names]
    return laws, _correlation(np.where(unordered, 0, data))


def _law(x: np.ndarray, labels: tuple[str, ...] | None) -> Any:
    """Return the law of a column, which holds the codes of its `labels` if it has any."""
    if labels is None:
        return float(x[0]) if not np.ptp(x) else separate_law(x, best_law)
    counts = np.bincount(x.astype(int)).tolist()
    return Choice(dict(zip(labels, counts, strict=True))) if labels[1:] else labels[0]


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
    """Return the correlation of the ranks' normal scores, shrunk just enough to be definite.

    Ties weaken a correlation, by the factor of `_kept_by_ties`, and that is undone.
    """
    scores = special.ndtri((stats.rankdata(data, axis=0) - 0.375) / (len(data) + 0.25))
    varying, matrix = np.flatnonzero(np.ptp(data, axis=0)), np.eye(data.shape[1])
    if len(varying) > 1:
        kept = np.array([_kept_by_ties(data[:, at]) for at in varying])
        seen = np.corrcoef(scores[:, varying].T) / np.outer(kept, kept)
        matrix[np.ix_(varying, varying)] = seen.clip(-1, 1)
        np.fill_diagonal(matrix, 1)
    lift = max(0.01 / len(data) - np.linalg.eigvalsh(matrix)[0], 0)
    return (matrix + lift * np.eye(len(matrix))) / (1 + lift)


def _kept_by_ties(x: np.ndarray) -> float:
    """Return the correlation of a column's tied scores with the normal variable behind them."""
    steps = Steps(*np.unique(x, return_counts=True))
    if len(steps.values) == len(x):
        return 1.0
    scores = steps.middles - steps.masses @ steps.middles
    return float(stats.norm.pdf(steps.edges) @ np.diff(scores) / (steps.masses @ scores**2) ** 0.5)
