"""The op-amp's mean risk from plain BoTorch, as a script of its own. Its argument is the points."""

import sys
from pathlib import Path

import gpytorch
import numpy as np
import torch
from botorch import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from torch.special import ndtr, ndtri

table = np.genfromtxt(
    Path(__file__).parents[1] / "examples/opamp/runs.csv", delimiter=",", names=True
)
NORMALS = {
    "vtn": (0.6, 0.03), "vtp": (0.65, 0.03), "kpn": (120e-6, 6e-6), "kpp": (45e-6, 2.25e-6),
    "cc": (2e-12, 1e-13), "dvt_in": (0, 3e-3), "dvt_mir": (0, 3e-3), "dvt_tail": (0, 5e-3),
}  # fmt: skip
X, Y = (
    torch.tensor(np.column_stack([table[name] for name in names]))
    for names in ([*NORMALS, "cl", "ibias"], ["ugf", "pm", "vos"])
)
low, high = X.aminmax(dim=0)
model = SingleTaskGP((X - low) / (high - low), Y)
fit_gpytorch_mll(gpytorch.ExactMarginalLogLikelihood(model.likelihood, model))

centres, stds = X.new_tensor(list(NORMALS.values())).T
lower, upper = X.new_tensor([[9.8e6, 54.5, -8e-3], [torch.inf, torch.inf, 8e-3]])
sobol, blocks, risk = torch.quasirandom.SobolEngine(10, True, seed=0), int(sys.argv[1]) // 1024, 0.0
with torch.no_grad(), gpytorch.settings.fast_pred_var():
    for _ in range(blocks):
        u = sobol.draw(1024, dtype=torch.float64).clamp_min(1e-10)
        others = 4e-12 + 2e-12 * u[:, 8:9], 20e-6 * (0.1 * ndtri(u[:, 9:])).exp()
        points = torch.cat([centres + stds * ndtri(u[:, :8]), *others], 1)
        law = model(((points - low) / (high - low)).expand(3, -1, -1))
        mean, variance = model.outcome_transform.untransform(law.mean.T, law.variance.T)
        passing = ndtr((upper - mean) / variance.sqrt()) - ndtr((lower - mean) / variance.sqrt())
        risk += float(1 - passing.prod(1).mean()) / blocks
print(f"{risk:.4f}")
