"""The time of a fit, kernel choice included, and of a study's step, beside BoTorch's."""

from functools import partial

import numpy as np
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.optim import optimize_acqf

import gprisk
from benchmarks.harness import SINGLE_FIT, designed, header, interleaved, options, row
from benchmarks.peers import botorch_model
from gprisk.problems import PROBLEMS

SPEC = gprisk.Spec(lower=0)


def fits(problem: str, runs: int, device: str, repeats: int) -> None:
    _, X, y = designed(problem, runs)
    _, test_X, test_y = designed(problem, 1024, seed=1)
    makers = {
        "gprisk": partial(gprisk.fit, X, y, device=device, **SINGLE_FIT),
        "defaults": partial(gprisk.fit, X, y, device=device),
        "BoTorch": partial(botorch_model, X, y, device),
    }
    models = {}
    works = {name: lambda name=name: models.update({name: makers[name]()}) for name in makers}
    timings, cells = interleaved(works, repeats if runs <= 500 else 1), []
    for name, model in models.items():
        with torch.no_grad():
            mean = (
                model.posterior(torch.tensor(test_X, device=device)[:, None]).mean.flatten().cpu()
            )
        cells.append(f"{timings[name]} ({np.std(mean.numpy() - test_y) / np.std(test_y):.1e})")
    row(problem, runs, *cells, f"{timings['BoTorch'].median / timings['gprisk'].median:.1f}×")


def default_cost(device: str, repeats: int) -> None:
    inputs, X, y = designed("oscillator", 50)

    def job(**keywords: str) -> None:
        gprisk.failure_risk(gprisk.fit(X, y, device=device, **keywords), inputs, SPEC)

    timings = interleaved({"single": partial(job, **SINGLE_FIT), "defaults": job}, repeats)
    header("work", "a single best fit", "defaults", "ratio")
    ratio = timings["defaults"].median / timings["single"].median
    row("fit and sweep, 50 runs, D = 6", *timings.values(), f"{ratio:.1f}×")


def step(device: str, repeats: int) -> None:
    problem = PROBLEMS["oscillator"]
    inputs, X, y = designed("oscillator", 49 + repeats)
    works = {}
    for name, keywords in {"gprisk": SINGLE_FIT, "defaults": {}}.items():
        study = gprisk.Study(inputs, SPEC, fit_options=keywords | {"device": device})
        study.tell(X[:49], y[:49])
        asked = [study.ask()]

        def work(study: gprisk.Study = study, asked: list = asked) -> None:
            study.tell(asked[-1], problem.g(asked[-1].numpy()))
            study.risk()
            asked.append(study.ask())

        works[name] = work

    def peer() -> None:
        model, runs = botorch_model(X[:50], y[:50], device), torch.tensor(X, device=device)
        improvement = qLogExpectedImprovement(model, y[:50].max())
        optimize_acqf(improvement, torch.stack(runs.aminmax(dim=0)), 1, 10, 512)

    timings = interleaved(works | {"BoTorch": peer}, repeats)
    header("work", "gprisk", "with defaults", "BoTorch refit and qLogEI", "ratio")
    ratio = timings["BoTorch"].median / timings["gprisk"].median
    row("refit, risk and ask, 50 runs, D = 6", *timings.values(), f"{ratio:.1f}×")


def main() -> None:
    given = options(__doc__, problems=["borehole", "rough"], runs=[100, 500, 2000], repeats=5)
    torch.manual_seed(0)
    print("Seconds, and each model's test error over the output's std.")
    header("problem", "runs", "gprisk", "with defaults", "BoTorch", "ratio")
    for problem in given.problems:
        for runs in given.runs:
            fits(problem, runs, given.device, given.repeats)
    default_cost(given.device, given.repeats)
    step(given.device, given.repeats)


if __name__ == "__main__":
    main()
