"""Risks far beyond the runs, of responses so simple that the runs fit them to rounding.

A case has 1 to 6 normal inputs, 30 to 300 random runs, and a limit at 4 to 5.2 sigmas.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize, stats

import gprisk
from benchmarks.harness import options, workers
from benchmarks.scores import Outcome, outcome_of, table_of

N = stats.norm
NODES = np.linspace(-12, 12, 24001) + 1e-7
WEIGHTS = N.pdf(NODES) * (NODES[1] - NODES[0])


def tilted(X: np.ndarray) -> np.ndarray:
    """Return a standard normal sum, in which the inputs count unequally."""
    slopes = np.linspace(1, 0.4, X.shape[1])
    return X @ slopes / np.linalg.norm(slopes)


def of_a_sum(function: Callable) -> tuple[Callable, Callable, int]:
    return lambda X: function(tilted(X)), lambda sigmas, _: function(sigmas), 1


def given_the_first(response: Callable, tail: Callable) -> tuple[Callable, Callable, int]:
    """`tail(limit)` is the risk at each of the first input's `NODES`."""

    def limit(sigmas: float, _: int) -> float:
        return optimize.brentq(lambda x: WEIGHTS @ tail(x) / N.sf(sigmas) - 1, 0.1, 60)

    return lambda X: response(X[:, 0], tilted(X[:, 1:])), limit, 2


RESPONSES = {  # each one's function, its limit at so many sigmas, and its fewest inputs
    "plane": of_a_sum(lambda u: u),
    "cubic": of_a_sum(lambda u: u + 0.05 * u**3),
    "exponential": of_a_sum(lambda u: np.exp(0.3 * u)),
    "line and sine": of_a_sum(lambda u: u + 0.5 * np.sin(u)),
    "sum of squares": (lambda X: (X**2).sum(1), lambda z, size: stats.chi2(size).isf(N.sf(z)), 1),
    "product": given_the_first(lambda a, u: a * u, lambda x: N.sf(x / abs(NODES))),
    "plane and square": given_the_first(
        lambda a, u: u + 0.1 * a**2, lambda x: N.sf(x - 0.1 * NODES**2)
    ),
    "plane and product": given_the_first(
        lambda a, u: u * (1 + 0.1 * a), lambda x: N.sf(x / abs(1 + 0.1 * NODES))
    ),
}


def case(name: str, seed: int) -> Outcome:
    (response, limit, fewest), random = RESPONSES[name], np.random.default_rng([seed, len(name)])
    inputs, runs = int(random.integers(fewest, 7)), int(random.choice([30, 100, 300]))
    X, sigmas = random.normal(size=(runs, inputs)), random.uniform(4, 5.2)
    model, laws = gprisk.fit(X, response(X), seed=seed), {f"x{at}": N() for at in range(inputs)}
    spec = gprisk.Spec(upper=float(limit(sigmas, inputs)))
    return outcome_of(gprisk.failure_risk(model, laws, spec, seed=seed), N.sf(sigmas), runs)


def main() -> None:
    given = options(__doc__, first=1000, seeds=12, jobs=2)
    seeds = range(given.first, given.first + given.seeds)
    with workers(given.jobs) as pool:
        table_of((name, list(pool.map(partial(case, name), seeds))) for name in RESPONSES)


if __name__ == "__main__":
    main()
