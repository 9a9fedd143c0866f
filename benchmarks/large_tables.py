"""The local solver: its error beside GPyTorch's SVGP, its cost by the runs, and its risk.

Errors are root mean squares at fresh points, over the output's std. Times are seconds of CPU time
on one thread. Each fit of `growth` has a process of its own, so that its peak memory is its own.
"""

import json
import math
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import gpytorch
import numpy as np
import pandas as pd
import torch
from scipy import stats

import gprisk
from benchmarks.harness import header, options, row, workers
from gprisk.problems import BOREHOLE_BOX, PROBLEMS

FRESH, INDUCING, BATCH = 5000, 512, 1024
PARTS = ["peer", "growth", "switch", "assess"]
SWITCH = (2000, "exact"), (2001, "local"), (4000, "local"), (4000, "exact")
SVGP_KERNELS = {"rough": gpytorch.kernels.MaternKernel, "borehole": gpytorch.kernels.RBFKernel}


class Table(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    fresh: np.ndarray
    truth: np.ndarray
    fresh_runs: np.ndarray  # the truth with noise

    def error(self, predicted: np.ndarray) -> float:
        return float(np.sqrt(np.mean((predicted - self.truth) ** 2)) / self.truth.std())


def table(name: str, runs: int, noise: float, seed: int) -> Table:
    """Draw runs from the laws. `noise` is a share of the output's std."""
    problem, random = PROBLEMS[name], np.random.default_rng(seed)
    laws = list(problem.inputs.values())
    fresh, X = (np.stack([x.rvs(n, random_state=random) for x in laws], -1) for n in (FRESH, runs))
    truth = problem.g(fresh)
    y, fresh_runs = (
        f + noise * truth.std() * random.standard_normal(len(f)) for f in (problem.g(X), truth)
    )
    return Table(X, y, fresh, truth, fresh_runs)


def ours(runs: Table, device: str, solver: str = "auto") -> tuple[float, float, float]:
    """Return the seconds of the fit, its error, and the share of fresh runs in its 90% bands."""
    start = time.process_time()
    model = gprisk.fit(runs.X, runs.y, solver=solver, device=device)
    took = time.process_time() - start
    predicted = model.predict(runs.fresh, noise=True)
    low, high = (end.cpu().numpy() for end in predicted.interval(0.9))
    held = np.mean((low <= runs.fresh_runs) & (runs.fresh_runs <= high))
    return took, runs.error(predicted.median.cpu().numpy()), float(held)


class Svgp(gpytorch.models.ApproximateGP):
    def __init__(self, inducing: torch.Tensor, kernel: type) -> None:
        variational = gpytorch.variational
        law = variational.NaturalVariationalDistribution(len(inducing))
        super().__init__(variational.VariationalStrategy(self, inducing, law, True))
        self.mean = gpytorch.means.ConstantMean()
        self.kernel = gpytorch.kernels.ScaleKernel(kernel(ard_num_dims=inducing.shape[-1]))
        self.kernel.base_kernel.lengthscale = math.sqrt(inducing.shape[-1])

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def svgp(runs: Table, kernel: type, seconds: float, device: str) -> tuple[float, float]:
    """Train for so long, and return the error and the share of fresh runs in the 90% bands.

    The data are standardised. The variational law takes natural gradient steps, and the kernel and
    the inducing points take Adam's. Both rates fall along a cosine.
    """
    torch.manual_seed(0)
    X, fresh = ((x - runs.X.mean(0)) / runs.X.std(0) for x in (runs.X, runs.fresh))
    y = (runs.y - runs.y.mean()) / runs.y.std()
    X, y, fresh = (torch.tensor(x, device=device) for x in (X, y, fresh))
    model = Svgp(X[:INDUCING].clone(), kernel).to(X)
    floor = gpytorch.constraints.GreaterThan(1e-8, torch.exp, torch.log)
    likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=floor).to(X)
    likelihood.noise = 0.05
    bound = gpytorch.mlls.VariationalELBO(likelihood, model, len(y))
    natural = gpytorch.optim.NGD(model.variational_parameters(), len(y), lr=0.1)
    adam = torch.optim.Adam([*model.hyperparameters(), *likelihood.parameters()])
    start = time.process_time()
    while (done := (time.process_time() - start) / seconds) < 1:
        rows = torch.randint(len(y), (BATCH,), device=device)
        for optimiser, rate in ((natural, 0.1), (adam, 0.03)):
            optimiser.param_groups[0]["lr"] = rate * (0.02 + 0.49 * (1 + math.cos(math.pi * done)))
            optimiser.zero_grad()
        (-bound(model(X[rows]), y[rows])).backward()
        natural.step()
        adam.step()
    with torch.no_grad():
        predicted = likelihood.eval()(model.eval()(fresh))
    mean, std = (x.cpu().numpy() * runs.y.std() for x in (predicted.mean, predicted.stddev))
    held = np.mean(abs(mean + runs.y.mean() - runs.fresh_runs) <= stats.norm.ppf(0.95) * std)
    return runs.error(mean + runs.y.mean()), float(held)


def peer(names: list[str], noises: list[float], seed: int, seeds: int, device: str) -> None:
    """SVGP gets ten times our time, on the first seed."""
    header("problem", "noise", "seed", "fit", "error", "bands hold", "SVGP's error", "its bands")
    for name in names:
        for noise in noises:
            for at in range(seed, seed + seeds):
                runs = table(name, 100_000, noise, at)
                took, error, held = ours(runs, device)
                other = ["", ""]
                if at == seed:
                    its_error, its_held = svgp(runs, SVGP_KERNELS[name], 10 * took, device)
                    other = [f"{its_error:.2g}", f"{its_held:.1%}"]
                row(
                    name, f"{noise:.0%}", at, f"{took:.0f} s", f"{error:.3g}", f"{held:.1%}", *other
                )


def measured(name: str, runs: int, seed: int, device: str) -> tuple[float, ...]:
    found = ours(table(name, runs, 0.0, seed), device)
    return *found, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def growth(names: list[str], seed: int, device: str) -> None:
    header("problem", "runs", "fit", "error", "bands hold", "peak memory")
    for name in names:
        for runs in (10**4, 10**5, 10**6):
            with workers(1) as pool:
                took, error, held, peak = pool.submit(measured, name, runs, seed, device).result()
            row(name, f"{runs:,}", f"{took:.0f} s", f"{error:.3g}", f"{held:.1%}", f"{peak:.1f} GB")


def switch(names: list[str], noises: list[float], seed: int, seeds: int, device: str) -> None:
    """Fit on each side of 2,000 runs, where "auto" changes, and 4,000 runs with both solvers."""
    header("problem", "noise", "runs", "solver", "fit", "error", "bands hold")
    for name in names:
        for noise in noises:
            whole = [table(name, 4000, noise, at) for at in range(seed, seed + seeds)]
            for count, solver in SWITCH:
                tables = [x._replace(X=x.X[:count], y=x.y[:count]) for x in whole]
                found = zip(*(ours(runs, device, solver) for runs in tables), strict=True)
                forms = "{:.0f} s", "{:.2g}", "{:.0%}"
                cells = (", ".join(map(f.format, x)) for f, x in zip(forms, found, strict=True))
                row(name, f"{noise:.0%}", f"{count:,}", solver, *cells)


def assess(seed: int, seeds: int) -> None:
    """Run the command on a CSV of 100,000 runs of the borehole."""
    header("seed", "interval", "holds", "the plain count's", "seconds")
    problem, names = PROBLEMS["borehole"], [f"x{at}" for at in range(8)]
    laws = [
        f'inputs.{name} = {{ distribution = "uniform", lower = {low}, upper = {high} }}'
        for name, (low, high) in zip(names, BOREHOLE_BOX, strict=True)
    ]
    for at in range(seed, seed + seeds):
        runs = table("borehole", 100_000, 0.0, at)
        with tempfile.TemporaryDirectory() as folder:
            study = Path(folder) / "study.toml"
            study.write_text("\n".join(['runs = "runs.csv"', *laws, "specs.margin.lower = 0"]))
            frame = pd.DataFrame(runs.X, columns=names).assign(margin=runs.y)
            frame.to_csv(study.with_name("runs.csv"), index=False)
            before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
            command = [sys.executable, "-m", "gprisk", "assess", str(study), "--json"]
            found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        took = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before
        (low, high), count = found["risk"]["interval"], found["checks"]["count"]["interval"]
        spans = (f"{a:.3%} to {b:.3%}" for a, b in ((low, high), count))
        row(at, next(spans), "yes" if low <= problem.pf <= high else "no", *spans, f"{took:.0f}")


def main() -> None:
    names, noises = ["rough", "borehole"], [0.0, 0.1]
    given = options(__doc__, parts=PARTS, problems=names, noises=noises, first=1000, seeds=3)
    torch.set_num_threads(1)
    if "peer" in given.parts:
        peer(given.problems, given.noises, given.first, given.seeds, given.device)
    if "growth" in given.parts:
        growth(given.problems, given.first, given.device)
    if "switch" in given.parts:
        switch(given.problems, given.noises, given.first, given.seeds, given.device)
    if "assess" in given.parts:
        assess(given.first, given.seeds)


if __name__ == "__main__":
    main()
