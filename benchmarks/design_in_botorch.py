"""A design under chance constraints in plain BoTorch, with `InputPerturbation` and a risk measure.

Each output has a `SingleTaskGP`. A constraint is that its value at risk over the perturbations is
at least 0, and the next run maximises the constrained expected improvement of the cost. It serves
problems in which every input is a design variable, with a target for each spec.
"""

import numpy as np
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import MCAcquisitionObjective
from botorch.acquisition.risk_measures import VaR
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms.input import ChainedInputTransform, InputPerturbation, Normalize
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.sampling import draw_sobol_normal_samples, draw_sobol_samples
from gpytorch.mlls import SumMarginalLogLikelihood
from scipy import stats
from torch import Tensor

from benchmarks.design_problems import DesignProblem

FIRST_RUNS, PERTURBATIONS, DRAWS, CANDIDATES = 10, 32, 128, 256
CONFIDENCE = 0.95


def perturbations(problem: DesignProblem) -> Tensor:
    """Return deviations on the circle at the target's radius, `PERTURBATIONS x 2`.

    A sample of the law itself would need thousands of points for a level of 99.865%, and a joint
    posterior over them at each candidate. The worst point of this circle is FORM's value at risk.
    """
    angles = torch.arange(PERTURBATIONS).double() * 2 * torch.pi / PERTURBATIONS
    stds = torch.tensor([law.std() for law in problem.laws.values()])
    return (
        torch.stack([angles.cos(), angles.sin()], -1) * stds * stats.norm.isf(problem.goal.max_risk)
    )


class Margins(MCAcquisitionObjective):
    """Maps samples at the perturbed points to the worst output's value at risk."""

    def __init__(self) -> None:
        super().__init__()
        self.measure = VaR(alpha=1.0, n_w=PERTURBATIONS)

    def forward(self, samples: Tensor, X: Tensor | None = None) -> Tensor:
        return self.measure(samples.amin(-1, keepdim=True))


def fitted(problem: DesignProblem, X: Tensor, bounds: Tensor) -> ModelListGP:
    """Fit each output with almost no noise, since the simulator has none."""
    Y, models = torch.from_numpy(problem.g(X.numpy())), []
    for y in Y.split(1, -1):
        transform = ChainedInputTransform(
            perturb=InputPerturbation(perturbations(problem)), scale=Normalize(2, bounds=bounds)
        )
        noise = torch.full_like(y, 1e-6 * float(y.var()))
        models.append(SingleTaskGP(X, y, noise, input_transform=transform))
    model = ModelListGP(*models)
    fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
    return model


def botorch_design(problem: DesignProblem, runs: int, seed: int) -> tuple[dict[str, float], bool]:
    """Return the cheapest design that is 95% sure to be feasible after so many runs, if any is."""
    torch.manual_seed(seed)
    names, goal = problem.names, problem.goal
    bounds = torch.tensor([goal.variables[name] for name in names], dtype=torch.float64).T
    X = draw_sobol_samples(bounds, FIRST_RUNS, 1, seed=seed)[:, 0]
    sampler, margins = SobolQMCNormalSampler(torch.Size([DRAWS]), seed=seed), Margins()

    def costs(designs: Tensor) -> Tensor:
        each = [
            goal.cost(dict(zip(names, x, strict=True))) for x in designs.flatten(0, -2).tolist()
        ]
        return designs.new_tensor(each).view(designs.shape[:-1])

    @torch.no_grad()
    def maximised(merit: object) -> tuple[Tensor, float]:
        """Search the box, and then ever smaller clouds, since a cost need have no gradient."""
        designs = draw_sobol_samples(bounds, 2 * CANDIDATES, 1)
        for size in (0.05, 0.015, 0.005, 0.001, 0):
            values = merit(designs)
            best = designs[values.argmax()]
            cloud = draw_sobol_normal_samples(2, CANDIDATES // 2, dtype=torch.float64)[:, None]
            designs = torch.cat([best[None], best + size * bounds.diff(dim=0) * cloud]).clamp(
                *bounds
            )
        return best[0], float(values.max())

    def sureness(designs: Tensor) -> Tensor:
        """Return minus the cost where a design is surely feasible, and elsewhere far less."""
        margin = margins(sampler(model.posterior(designs))).quantile(1 - CONFIDENCE, 0)[:, 0]
        return torch.where(margin >= 0, -costs(designs)[:, 0], margin - 1e3)

    class Gain(MCAcquisitionObjective):
        def forward(self, samples: Tensor, X: Tensor | None = None) -> Tensor:
            return torch.where(margins(samples) >= 0, -costs(X), -costs(bounds).max())

    while True:
        model = fitted(problem, X, bounds)
        best, value = maximised(sureness)
        if len(X) >= runs:
            return dict(zip(names, best.tolist(), strict=True)), value > -1e2
        incumbent = max(value, -float(costs(bounds).max()))
        design, _ = maximised(qLogExpectedImprovement(model, incumbent, sampler, Gain()))
        # The run is made at the perturbation whose side of a limit is the least sure.
        posterior = model.posterior(design[None])
        doubt = (posterior.variance.sqrt() / posterior.mean.abs().clamp_min(1e-9)).amax(-1)
        X = torch.cat([X, (design + perturbations(problem)[int(np.argmax(doubt.detach()))])[None]])
