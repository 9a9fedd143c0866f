"""Keller, Pasanisi and Parent: the risks of quantile estimates, and the dike over 100 data sets."""

import math
from functools import partial

import numpy as np
from scipy import stats

import gprisk
from benchmarks.harness import header, options, row, workers
from gprisk import losses

BED, FACTOR, HEIGHT = 50.0, 0.031952248, 53.6
DIKE = gprisk.Spec(upper=HEIGHT)
VIRTUAL_RUNS, MEDIAN_GUESS, SHAPE_GUESS, LEAST_SHAPE = 1.0, 800.0, 2.0, 1.0
"""The paper omits its prior's constants. These are worth one measurement."""

THETA, GUESS, GUESS_WORTH = 60.0, 45.0, 5


def water_level(x: np.ndarray) -> np.ndarray:
    return BED + FACTOR * x[:, 0] ** 0.6


def flood_probability(shape, scale):
    return np.exp(-((((HEIGHT - BED) / FACTOR) ** (5 / 3) / scale) ** shape))


def dike_prior(shape, scale):
    """Equations 27 and 28: μ = scale^(−shape) is gamma given the shape, which is gamma too."""
    m, log_mu = VIRTUAL_RUNS, -shape * np.log(scale)
    log_rate = shape * math.log(MEDIAN_GUESS) - math.log(2 ** (1 / m) - 1)
    of_scale = stats.loggamma.logpdf(log_mu + log_rate, m) + np.log(shape / scale)
    of_shape = stats.gamma.logpdf(shape, m, scale=SHAPE_GUESS / m)
    return np.where(shape > LEAST_SHAPE, of_scale + of_shape, -np.inf)


def dike_inputs(discharges: np.ndarray) -> gprisk.Inputs:
    return gprisk.Inputs({"q": gprisk.Measured(discharges, "weibull", prior=dike_prior)})


def dike(seed: int) -> list[float]:
    inputs = dike_inputs(stats.weibull_min(2, scale=1000).rvs(50, random_state=seed))
    likeliest = {"q": inputs.measured["q"].law("maximum_likelihood")}
    risk = gprisk.failure_risk(water_level, inputs, DIKE, sampler="rare", samples=2**13)
    return [
        gprisk.failure_risk(water_level, likeliest, DIKE, sampler="rare", samples=2**13).mean,
        risk.decide(losses.LogQuadratic()),
        risk.mean,
        risk.decide(losses.LogAbsolute(under=9)),
    ]


def quantile_errors(count: int, level: float, seed: int) -> list[float]:
    """Return the squared relative errors of three estimates of the value exceeded with `level`."""
    x = stats.expon(scale=THETA).rvs(count, random_state=seed)
    prior = {"mean": stats.invgamma(GUESS_WORTH + 1, scale=GUESS_WORTH * GUESS)}
    measured = gprisk.Measured(x, "exponential", prior=prior)
    named, weights = measured.posterior()
    estimates = (
        measured.law("maximum_likelihood").isf(level),
        gprisk.decide(-math.log(level) * named["mean"], losses.Quadratic(), weights=weights),
        np.sort(x)[-math.ceil(count * level)],
    )
    return [(estimate / (-THETA * math.log(level)) - 1) ** 2 for estimate in estimates]


def exact_risks(count: int, level: float) -> list[float]:
    """Equations 12 to 14."""
    terms = 1 / np.arange(math.ceil(count * level), count + 1)
    bayes = (count + GUESS_WORTH**2 * (1 - GUESS / THETA) ** 2) / (count + GUESS_WORTH) ** 2
    order = ((terms**2).sum() + (terms.sum() + math.log(level)) ** 2) / math.log(level) ** 2
    return [1 / count, bayes, order]


def main() -> None:
    given = options(__doc__, repeats=2000, sets=100, jobs=2)
    with workers(given.jobs) as pool:
        print("Quadratic risks over q²: simulated, and in brackets by equations 12 to 14.")
        header("n", "α", "maximum likelihood", "Bayes", "order statistic")
        for count, level in ((10, 0.1), (10, 0.5), (50, 0.1)):
            work = partial(quantile_errors, count, level)
            errors = np.array(list(pool.map(work, range(given.repeats), chunksize=100)))
            each = zip(errors.mean(0), stats.sem(errors), exact_risks(count, level), strict=True)
            row(count, level, *(f"{x:.4f} ± {error:.4f} ({exact:.4f})" for x, error, exact in each))
        estimates = np.array(list(pool.map(dike, range(given.sets)))).T
    header("estimate of the flood probability, 0.001", "median", "share too low")
    names = "maximum likelihood", "Bayes, log-quadratic", "predictive", "Bayes, log-absolute 9 to 1"
    for name, values in zip(names, estimates, strict=True):
        row(name, f"{np.median(values):.2g}", f"{np.mean(values < 1e-3):.0%}")


if __name__ == "__main__":
    main()
