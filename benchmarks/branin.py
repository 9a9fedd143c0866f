"""A plain BoTorch loop of 30 runs with qLogEI on Branin, with `StudentProcess` as its model."""

import statistics

import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import qLogExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.test_functions import Branin
from botorch.utils import draw_sobol_samples

from benchmarks.harness import options
from gprisk import StudentMarginalLogLikelihood, StudentProcess


def regret(seed: int, device: str) -> float:
    torch.manual_seed(seed)
    branin = Branin(negate=True).to(device)
    X = draw_sobol_samples(branin.bounds, 6, 1, seed=seed)[:, 0]
    while len(X) < 30:
        Y = branin(X)[:, None]
        model = StudentProcess(X, Y)
        fit_gpytorch_mll(StudentMarginalLogLikelihood(model.likelihood, model))
        improvement = qLogExpectedImprovement(model, Y.max())
        X = torch.cat([X, optimize_acqf(improvement, branin.bounds, 1, 8, 256)[0]])
    return branin.optimal_value - branin(X).max().item()


def main() -> None:
    given = options(__doc__, seeds=5)
    regrets = [regret(seed, given.device) for seed in range(given.seeds)]
    print(f"From the optimum: median {statistics.median(regrets):.2g}, worst {max(regrets):.2g}")


if __name__ == "__main__":
    main()
