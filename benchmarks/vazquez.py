"""Vazquez and Piera-Martinez: a design in one dimension, and the excursion volume's convergence."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import stats

import gprisk
from benchmarks.harness import header, options, row
from gprisk.acquisition import ExcursionSUR

INPUTS, SPEC = gprisk.Inputs({"x": stats.norm()}), gprisk.Spec(upper=1.0)
SHOWN = (4, 6, 8, 10, 12, 15, 20)


def response(x: torch.Tensor) -> torch.Tensor:
    return 0.3 * x + (3 * x).sin() * (-x.square() / 8).exp() + 0.25 * (7 * x).cos()


def main() -> None:
    given = options(__doc__, folder="docs/images")
    points, sample = INPUTS.sample(512, device=given.device), INPUTS.sample(2**20)
    truth = float((response(sample) > SPEC.upper).double().mean())
    X, volumes = points.new_tensor([[-2.0], [-0.7], [0.7], [2.0]]), {}
    figure = Figure((9, 3.3), layout="constrained")
    design, errors = figure.subplots(1, 2)
    while len(X) <= SHOWN[-1]:
        model = gprisk.fit(X, response(X[:, 0]), kernel="matern52", field="gaussian", noise=0)
        volumes[len(X)] = gprisk.failure_risk(model, INPUTS, SPEC, samples=2**16).plug_in
        if len(X) == 12:
            grid = torch.linspace(-3, 3, 400, dtype=torch.float64)
            design.fill_between(
                grid, *(x.cpu() for x in model.predict(grid).interval(0.9)), alpha=0.3
            )
            design.plot(grid, response(grid), "k", X.cpu(), response(X.cpu()), "o", lw=1)
        merit = ExcursionSUR(model, SPEC, points, root=True)(points[:, None])  # equation 9
        X = torch.cat([X, points[merit.argmax()][None]])
    design.axhline(SPEC.upper, color="grey", ls="--")
    design.set(title="Twelve runs, and the 90% band", xlabel="x")
    runs = np.array(list(volumes))
    plain = np.sqrt((1 - truth) / (truth * runs))
    errors.semilogy(
        runs, [abs(volume / truth - 1) for volume in volumes.values()], ".-", label="kriging"
    )
    errors.semilogy(runs, plain, label="Monte Carlo, root mean square")
    errors.set(title="Relative error of the excursion volume", xlabel="runs")
    errors.legend()
    figure.savefig(Path(given.folder, "vazquez.png"), dpi=80)
    header(f"runs (true volume {truth:.4f})", *map(str, SHOWN))
    row("error of the plug-in volume", *(f"{abs(volumes[n] / truth - 1):.2%}" for n in SHOWN))
    row("Monte Carlo's standard error", *(f"{plain[n - runs[0]]:.0%}" for n in SHOWN))


if __name__ == "__main__":
    main()
