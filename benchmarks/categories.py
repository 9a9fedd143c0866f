"""Inputs without an order: a cantilever's section, real data, and simulators drawn at random.

The part "hoip" needs SMT, and `../shared/data`.
"""

import contextlib
import io
from functools import partial

import numpy as np
import torch
from scipy import stats

import gprisk
from benchmarks.harder_problems import CASES
from benchmarks.harness import header, options, row, workers
from benchmarks.outputs import DATA
from benchmarks.scores import Outcome, outcome_of, table_of
from gprisk import Choice, Spec

KINDS = "offset", "shift", "gain", "unrelated", "idle", "two", "noisy", "flag", "jump"
"""What a level does: it adds to the output, shifts the inputs, scales the output, has a function of
its own, or does nothing. "two" has one category that adds and one that shifts. In the last three a
level adds to an output that has noise, or is only seen to pass or fail, or jumps with an input."""


def beam(is_study: bool, seed: int) -> Outcome:
    laws, cantilever, truth, spec = CASES["cantilever"]
    inputs = gprisk.Inputs(laws)
    if is_study:
        risk = gprisk.Study(inputs, spec, seed=seed).run(cantilever, max_runs=80)
        return outcome_of(risk, truth, 80)
    X = inputs.design(60, seed=seed).numpy()
    model = gprisk.fit(X, cantilever(X), categories=[2], seed=seed)
    return outcome_of(gprisk.failure_risk(model, inputs, spec, samples=2**15), truth, 60)


def drawn(kind: str, seed: int) -> Outcome:
    """Fit 40 to 100 runs of a random simulator with 2 to 4 normal inputs and 3 to 8 levels."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    dimension, levels = random.integers(2, 5), random.integers(3, 9)
    slopes, waves = random.normal(size=(2, levels, dimension)) / dimension**0.5
    sizes, moves = random.normal(size=levels), 0.6 * random.normal(size=(levels, dimension))

    def simulate(X: np.ndarray) -> np.ndarray:
        x, level, other = X[:, :dimension], X[:, dimension].astype(int), X[:, -1].astype(int)
        own = level if kind == "unrelated" else 0 * level
        x = x + moves[other] * (kind in ("shift", "two"))
        y = (x * slopes[own]).sum(1) + 0.5 * np.sin((x * waves[own]).sum(1) + 1)
        y = y * np.exp(0.3 * sizes[level] * (kind == "gain"))
        y = y + 0.5 * sizes[level] * (kind in ("offset", "two", "noisy", "flag", "jump"))
        y = y + 2 * (x[:, 0] > 0.8) * (kind == "jump")
        return y + 0.3 * random.normal(size=len(y)) if kind == "noisy" else y

    laws = {f"x{at}": stats.norm() for at in range(dimension)}
    for name in ("level", "other")[: 1 + (kind == "two")]:
        laws[name] = Choice(dict(enumerate(random.dirichlet(np.full(levels, 3.0)))))
    inputs, truth = gprisk.Inputs(laws), 10 ** random.uniform(-1.7 if kind == "flag" else -2.5, -1)
    limit = np.quantile(simulate(inputs.sample(2**19, seed=seed).numpy()), 1 - truth)
    X = inputs.design(8 * dimension + 8 * levels, seed=seed).numpy()
    y, limit = (1.0 * (simulate(X) > limit), 0.5) if kind == "flag" else (simulate(X), limit)
    model = gprisk.fit(X, y, categories=range(dimension, len(laws)), seed=seed)
    risk = gprisk.failure_risk(model, inputs, Spec(upper=limit), samples=2**15)
    return outcome_of(risk, truth, len(X))


def by_gprisk(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, ...]:
    predicted = gprisk.fit(X, y, categories=[0, 1, 2]).predict(new, noise=True)
    return tuple(x.numpy() for x in (predicted.mean, *predicted.interval(0.9)))


def by_botorch(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, ...]:
    from botorch import fit_gpytorch_mll
    from botorch.models import MixedSingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    model = MixedSingleTaskGP(torch.tensor(X), torch.tensor(y)[:, None], cat_dims=[0, 1, 2])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad():
        posterior = model.posterior(torch.tensor(new), observation_noise=True)
        return _normal_band(posterior.mean.numpy(), posterior.variance.numpy())


def by_smt(kernel: str, X: np.ndarray, y: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, ...]:
    from smt.applications.mixed_integer import MixedIntegerKrigingModel
    from smt.design_space import CategoricalVariable, DesignSpace
    from smt.surrogate_models import KRG, MixIntKernelType

    space = DesignSpace([CategoricalVariable(list(map(str, range(x)))) for x in (10, 3, 16)])
    settings = {"eval_noise": True, "hyper_opt": "Cobyla", "print_global": False, "n_start": 5}
    kriging = KRG(design_space=space, categorical_kernel=MixIntKernelType[kernel], **settings)
    model = MixedIntegerKrigingModel(surrogate=kriging)
    with contextlib.redirect_stdout(io.StringIO()):
        model.set_training_values(X, y)
        model.train()
        noise = kriging.optimal_par["sigma2"] * kriging.optimal_noise  # its variances leave it out
        return _normal_band(model.predict_values(new), model.predict_variances(new) + noise)


def _normal_band(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, ...]:
    mean, reach = mean.ravel(), 1.645 * variance.ravel() ** 0.5
    return mean, mean - reach, mean + reach


FITS = {
    "gprisk": by_gprisk,
    "botorch": by_botorch,
    "smt-gower": partial(by_smt, "GOWER"),
    "smt-relaxed": partial(by_smt, "CONT_RELAX"),
}


def hoip(fit: str, seed: int) -> tuple[float, float]:
    """Return the test error, over the output's std, and the share that the 90% bands hold."""
    table = np.random.default_rng(seed).permutation(
        np.loadtxt(DATA / "hoip" / "HOIP_noisy.csv", delimiter=",")
    )
    X, y = table[:, :3], table[:, -1]
    mean, low, high = FITS[fit](X[:100], y[:100], X[100:])
    error = np.mean((mean - y[100:]) ** 2) ** 0.5 / y.std()
    return error, np.mean((low <= y[100:]) & (y[100:] <= high))


def main() -> None:
    lists = {"parts": ["beam", "study", "drawn", "hoip"], "kinds": [*KINDS], "fits": [*FITS]}
    given = options(__doc__, first=1000, seeds=20, jobs=2, **lists)
    seeds = range(given.first, given.first + given.seeds)
    fewer = seeds[: -(-len(seeds) // 2)]
    with workers(given.jobs) as pool:
        works = {
            "beam": {"cantilever, 60 fixed runs": (partial(beam, False), seeds)},
            "study": {"cantilever, a study": (partial(beam, True), fewer)},
            "drawn": {kind: (partial(drawn, kind), seeds) for kind in given.kinds},
        }
        chosen = (x for part in given.parts for x in works.get(part, {}).items())
        table_of((name, list(pool.map(*work))) for name, work in chosen)
        if "hoip" in given.parts:
            header("fit", "mean test error", "worst", "90% bands hold", "least")
            for fit in given.fits:
                errors, held = np.transpose(list(pool.map(partial(hoip, fit), fewer)))
                figures = f"{errors.mean():.3f}", f"{errors.max():.3f}"
                row(fit, *figures, f"{held.mean():.1%}", f"{held.min():.1%}")


if __name__ == "__main__":
    main()
