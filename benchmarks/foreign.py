"""How often the interval holds when the model is another library's, beside gprisk's own fit.

With `--parts estimator`, it makes scikit-learn's checks of the default `StudentRegressor` instead.
"""

from collections import Counter
from itertools import pairwise

import numpy as np
import torch
from torch import nn

import gprisk
from benchmarks.harness import designed, header, options, row
from benchmarks.peers import botorch_model
from benchmarks.scores import Outcome, outcome_of
from gprisk.problems import PROBLEMS

NAMES = ["four_branch", "oscillator", "rp22", "rp53", "borehole", "rough"]
MEMBERS, WIDTH, STEPS = 10, 32, 1500


class Network(nn.Module):
    """A trained perceptron with two hidden layers, in the user's units."""

    def __init__(self, layers: list[tuple[torch.Tensor, torch.Tensor]]) -> None:
        super().__init__()
        self.weights, self.biases = (nn.ParameterList(x) for x in zip(*layers, strict=True))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        for at, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            x = (nn.functional.silu(x) if at else x) @ weight + bias
        return x


def networks(X: np.ndarray, y: np.ndarray, seed: int, device: str) -> list[Network]:
    """Return a deep ensemble: networks that differ in their first weights, trained side by side."""
    torch.manual_seed(seed)
    points, values = (torch.tensor(x, device=device) for x in (X, y[:, None]))
    scaled, targets = (((x - x.mean(0)) / x.std(0)).float() for x in (points, values))
    whole = Network(
        [
            tuple((2 * torch.rand(MEMBERS, rows, out) - 1) / into**0.5 for rows in (into, 1))
            for into, out in pairwise([X.shape[1], WIDTH, WIDTH, 1])
        ]
    ).to(device)
    optimiser = torch.optim.Adam(whole.parameters(), 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        optimiser.zero_grad()
        (whole(scaled) - targets).square().mean().backward()
        optimiser.step()
        schedule.step()

    def member(at: int) -> Network:
        pairs = zip(whole.weights, whole.biases, strict=True)
        first, middle, last = ((w[at].detach().double(), b[at].detach().double()) for w, b in pairs)
        inward = first[0] / points.std(0)[:, None]
        outward = last[0] * values.std(), last[1] * values.std() + values.mean()
        return Network([(inward, first[1] - points.mean(0) @ inward), middle, outward])

    return [member(at) for at in range(MEMBERS)]


def outcomes(name: str, runs: int, seed: int, device: str) -> dict[str, Outcome]:
    inputs, X, y = designed(name, runs, seed)
    ensemble, process = networks(X, y, seed, device), botorch_model(X, y, device)
    asked = {
        "gprisk.fit": (gprisk.fit(X, y, device=device, seed=seed), "pointwise"),
        "SingleTaskGP": (process, "pointwise"),
        "SingleTaskGP, paths": (process, "paths"),
        "10 networks": (ensemble, "pointwise"),
        "10 networks, paths": (ensemble, "paths"),
        "5 networks": (ensemble[:5], "pointwise"),
        "1 network": (ensemble[0], "pointwise"),
    }
    spec, found = gprisk.Spec(lower=0), {}
    for label, (model, law) in asked.items():
        risk = gprisk.failure_risk(model, inputs, spec, law=law, samples=2**15, seed=seed)
        found[label] = outcome_of(risk, PROBLEMS[name].pf, runs)
    return found


def intervals(names: list[str], runs: int, seeds: range, device: str) -> None:
    found = {name: [outcomes(name, runs, seed, device) for seed in seeds] for name in names}
    header("model", "held", "worst problem", "median error", "worst error", "mean score")
    for label in found[names[0]][0]:
        each = np.array([[own[label] for own in found[name]] for name in names])
        held, score, error, _ = np.moveaxis(each, -1, 0)
        worst = f"{held.sum(1).min():.0f} of {len(seeds)}, on {names[held.sum(1).argmin()]}"
        figures = f"{np.median(error):.1%}", f"{error.max():.0%}", f"{score.mean():.2f}"
        row(label, f"{held.sum():.0f} of {held.size}", worst, *figures)


def estimator() -> None:
    from sklearn.utils.estimator_checks import check_estimator

    from gprisk.sklearn import StudentRegressor

    print(Counter(each["status"] for each in check_estimator(StudentRegressor(), on_fail=None)))


if __name__ == "__main__":
    given = options(__doc__, parts=["intervals"], names=NAMES, runs=100, designs=10, seed=1000)
    if "intervals" in given.parts:
        seeds = range(given.seed, given.seed + given.designs)
        intervals(given.names, given.runs, seeds, given.device)
    if "estimator" in given.parts:
        estimator()
