"""Studies of 30 runs with D = 4 and 16,384 points each, as one batch and in loops."""

from functools import partial
from unittest.mock import patch

import gpytorch
import numpy as np
import torch
from scipy import stats

import gprisk
from benchmarks.harness import SINGLE_FIT, header, options, row, seconds
from benchmarks.memory import peak_megabytes
from benchmarks.peers import botorch_model
from gprisk.models.predictive.exceedances.field import FieldExceedance

INPUTS = gprisk.Inputs({name: stats.norm() for name in "abcd"})
POINTS, LOOPED, USUAL = 2**14, 30, 1000
SPEC = gprisk.Spec(upper=2.0)


def studies(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    X = torch.stack([INPUTS.design(30, seed=seed) for seed in range(count)])
    slopes = torch.tensor(np.random.default_rng(0).uniform(0.3, 1, (count, 1, 4)))
    return X, (slopes * X).sum(-1) + 0.3 * X[..., 0].square() + (X[..., 1] * slopes[..., 2]).sin()


def ours(X: torch.Tensor, y: torch.Tensor, device: str, **keywords: str) -> None:
    gprisk.failure_risk(gprisk.fit(X, y, device=device, **keywords), INPUTS, SPEC, samples=POINTS)


def screen_error(X: torch.Tensor, y: torch.Tensor) -> float:
    """Return the largest relative change that screening makes to a mean risk, with defaults."""
    risk = partial(gprisk.failure_risk, gprisk.fit(X, y), INPUTS, SPEC, samples=POINTS)
    with patch.object(FieldExceedance, "screens", lambda *_: ()):
        whole = risk().mean
    return float((risk().mean / whole - 1).abs().max())


def botorch(X: torch.Tensor, y: torch.Tensor, device: str) -> None:
    model = botorch_model(X.numpy(), y.numpy(), device)
    with torch.no_grad(), gpytorch.settings.fast_pred_var():
        for part in INPUTS.sample(POINTS, device=device).split(1024):
            posterior = model.posterior(part)
            torch.special.ndtr((posterior.mean - SPEC.upper) / posterior.variance.sqrt()).sum()


def main() -> None:
    given = options(__doc__, counts=[100, 1000, 10_000])
    device, (X, y) = given.device, studies(max(*given.counts, USUAL))
    ours(X[:2], y[:2], device)
    looped = list(zip(X[:LOOPED], y[:LOOPED], strict=True))
    own = seconds(lambda: [ours(*each, device, **SINGLE_FIT) for each in looped]) / LOOPED
    peer = seconds(lambda: [botorch(*each, device) for each in looped]) / LOOPED
    print(
        f"Each study in a loop of {LOOPED}: ours {1e3 * own:.0f} ms, BoTorch {1e3 * peer:.0f} ms."
    )
    header("studies", "ms for each", "against our loop", "against BoTorch's", "peak memory, MB")
    for count in given.counts:
        each = seconds(lambda n=count: ours(X[:n], y[:n], device, **SINGLE_FIT)) / count
        row(
            f"{count:,}",
            f"{1e3 * each:.1f}",
            f"{own / each:.1f}×",
            f"{peer / each:.0f}×",
            f"{peak_megabytes():.0f}",
        )
    each = seconds(lambda: ours(X[:USUAL], y[:USUAL], device)) / USUAL
    row(f"{USUAL:,}, with defaults", f"{1e3 * each:.1f}", "", f"{peer / each:.0f}×", "")
    print(f"The screen changed no risk of 100 by over {screen_error(X[:100], y[:100]):.0e} of it.")


if __name__ == "__main__":
    main()
