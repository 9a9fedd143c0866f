"""Risk curves and PLI: the bands' coverage, their speed beside exact draws, and PLI's cost."""

from functools import partial
from itertools import product

import numpy as np
import torch
from scipy import special, stats

import gprisk
from benchmarks.harness import SINGLE_FIT, header, interleaved, options, row, seconds, workers
from benchmarks.memory import peak_megabytes
from gprisk.numerics.linalg import stable_cholesky
from gprisk.risk.analyses.classic import classic_fit

INPUTS = gprisk.Inputs({"a": stats.uniform(0, 4), "x1": stats.norm(), "x2": stats.uniform(-1, 2)})
GRID, SPEC = np.linspace(0.1, 3.9, 20), gprisk.Spec(upper=2.0)


def signal(X: np.ndarray) -> np.ndarray:
    """A flaw's echo: it saturates with the size a, and has a kink and a wave in the others."""
    a, x1, x2 = X.T
    return (3 * np.tanh(a / 2) + 0.5 * np.abs(x2) + 0.3 * np.sin(2 * a * x2)) * np.exp(0.2 * x1)


def true_curve() -> np.ndarray:
    """The signal rises in x1, so only x2 is left to quadrature."""
    x2 = (np.arange(4000) + 0.5) / 2000 - 1
    at_zero = np.array([signal(np.column_stack([0 * x2 + a, 0 * x2, x2])) for a in GRID])
    return special.ndtr(np.log(at_zero / SPEC.upper) / 0.2).mean(1)


def fitted(runs: int, seed: int, device: str, **keywords: str) -> gprisk.StudentProcess:
    X = INPUTS.design(runs, seed=seed).numpy()
    return gprisk.fit(X, signal(X), device=device, **keywords)


def held(runs: int, device: str, seed: int) -> np.ndarray:
    truth = true_curve()
    middle = (truth > 0.05) & (truth < 0.95)
    options = {"along": "a", "grid": GRID[middle], "samples": 2048, "paths": 300, "seed": seed}
    low, high = gprisk.risk_curve(fitted(runs, seed, device), INPUTS, SPEC, **options).band(0.9)
    return (low.cpu().numpy() <= truth[middle]) & (truth[middle] <= high.cpu().numpy())


def exact_band(model: gprisk.StudentProcess, a: float, points: int, paths: int) -> torch.Tensor:
    """Draw the paths jointly, by a Cholesky factorisation at all the points."""
    X = INPUTS.without(["a"]).sample(points, device=model.train_X.device)
    law = model(torch.cat([torch.full_like(X[:, :1], a), X], 1))
    factor = stable_cholesky(law.scale_matrix, law.size / 100)[0]
    scales = X.new_tensor(law.dof / np.random.default_rng(0).chisquare(law.dof, paths)).sqrt()
    draws = law.loc[:, None] + scales * (factor @ torch.randn(points, paths).to(X))
    return (draws > SPEC.upper).double().mean(0).quantile(X.new_tensor([0.05, 0.95]))


def speed(device: str, compared: int) -> None:
    model, found = fitted(100, 0, device, **SINGLE_FIT), {}
    sizes = {"along": "a", "grid": GRID, "samples": 10_000, "paths": 3000}
    ours = seconds(lambda: found.update(curve=gprisk.risk_curve(model, INPUTS, SPEC, **sizes)))
    memory, band = peak_megabytes(), torch.stack(found["curve"].band(0.9, "model"))
    default = seconds(partial(gprisk.risk_curve, fitted(100, 0, device), INPUTS, SPEC, **sizes))
    header("a", "model band, paths", "model band, exact draws")
    exact = 0.0
    for at in np.linspace(4, 12, compared).round().astype(int):
        exact += seconds(lambda at=at: found.update(ends=exact_band(model, GRID[at], 10_000, 3000)))
        row(
            f"{GRID[at]:.1f}",
            *("{:.4f} to {:.4f}".format(*x) for x in (band[:, at], found["ends"])),
        )
    exact *= len(GRID) / compared
    header("20 abscissae", "with defaults", "peak memory", f"exact draws, from {compared}", "ratio")
    row(
        f"{ours:.1f} s",
        f"{default:.1f} s",
        f"{memory:.0f} MB",
        f"{exact:.0f} s",
        f"{exact / ours:.0f}×",
    )


def pli_cost(device: str) -> None:
    laws = [stats.norm(), stats.uniform(), stats.gumbel_r(), stats.beta(2, 3), stats.lognorm(0.2)]
    inputs = gprisk.Inputs({f"x{at}": laws[at % 5] for at in range(10)})
    X = inputs.design(100)
    model = gprisk.fit(X, X.sum(1) + X[:, 0] * X[:, 2].sin(), device=device, **SINGLE_FIT)
    problem, deltas = (model, inputs, gprisk.Spec(upper=9)), np.linspace(-1, 1, 20)
    works = {
        "one risk sweep": partial(gprisk.failure_risk, *problem, samples=2**19),
        "PLI, 10 inputs × 20 deltas": partial(gprisk.pli, *problem, deltas, samples=2**19, paths=0),
    }
    sweep, pli = interleaved(works, 5).values()
    header(*works, "ratio")
    row(sweep, pli, f"{pli.median / sweep.median:.1f}×")


def classic_bounds(trials: int) -> None:
    """Count how often the classic a90/95 is on the unsafe side, with POD(a) = Φ(ln a / 0.4)."""
    records = {
        "signal": lambda y: y,
        "signal held between 0.5 and 2": lambda y: y.clip(0.5, 2),
        "hit or miss": lambda y: 2.0 * (y > 1),
    }
    header("recorded", "runs", "a90/95 is below the true a90, 1.670", "its median")
    for (name, recorded), runs in product(records.items(), (40, 120)):
        bounds = []
        for rng in map(np.random.default_rng, range(1000, 1000 + trials)):
            a = np.exp(rng.uniform(np.log(0.2), np.log(5), runs))
            y = recorded(a * np.exp(0.4 * rng.normal(size=runs)))
            bounds.append(classic_fit(a, y, 1, fails_above=True).crossing(0.9, 0.95) or np.inf)
        unsafe = np.mean(np.array(bounds) < np.exp(0.4 * special.ndtri(0.9)))
        row(name, runs, f"{unsafe:.1%}", f"{np.median(bounds):.2f}")


def main() -> None:
    parts = ["speed", "coverage", "classic"]
    given = options(__doc__, parts=parts, designs=100, compared=3, jobs=2, trials=500)
    if "classic" in given.parts:
        classic_bounds(given.trials)
    if "speed" in given.parts:
        speed(given.device, given.compared)
        pli_cost(given.device)
    if "coverage" in given.parts:
        header("runs", "designs", "the 90% total band holds the true curve")
        with workers(given.jobs) as pool:
            for runs in (20, 60):
                inside = list(pool.map(partial(held, runs, given.device), range(given.designs)))
                row(runs, given.designs, f"{np.mean(inside):.1%}")


if __name__ == "__main__":
    main()
