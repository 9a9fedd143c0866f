"""Posterior paths beside BoTorch's: the variance that they keep, and their speed."""

from functools import partial

import torch
from botorch.sampling.pathwise import draw_matheron_paths

import gprisk
from benchmarks.harness import SINGLE_FIT, designed, header, interleaved, options, row, seconds
from benchmarks.peers import botorch_model
from gprisk.models.core.profiles import KERNELS

DESIGNS = [("rp22", 12), ("rp22", 60), ("sine", 200), ("borehole", 400)]
BLOCKS = (32, 64, 256, 1024, 4096)


def kept(values: torch.Tensor, variance: torch.Tensor) -> str:
    ratio = values.var(0) / variance
    inside = ((ratio > 0.75) & (ratio < 1.3)).double().mean()
    return f"{ratio.median():.2f} ({inside:.0%})"


def variances(device: str) -> None:
    print("Median of the paths' variance over the predicted one (share of points in 0.75 to 1.3).")
    header("inputs", "runs", *KERNELS, "BoTorch")
    for name, runs in DESIGNS:
        inputs, X, y = designed(name, runs)
        new, cells = inputs.sample(500, device=device), []
        for kernel in KERNELS:
            model = gprisk.fit(X, y, kernel=kernel, noise=0, device=device, **SINGLE_FIT)
            cells.append(kept(gprisk.sample_paths(model, 4000)(new), model.predict(new).variance))
        peer = botorch_model(X, y, device)
        with torch.no_grad():
            values = draw_matheron_paths(peer, torch.Size([4000]))(new)
            row(X.shape[1], runs, *cells, kept(values, peer.posterior(new).variance[:, 0]))


def speed(device: str, points: int, repeats: int) -> None:
    inputs, X, y = designed("borehole", 100)
    single, peer = gprisk.fit(X, y, device=device, **SINGLE_FIT), botorch_model(X, y, device)
    new = inputs.sample(points, device=device)

    def ours(model: gprisk.StudentProcess) -> None:
        paths = gprisk.sample_paths(model, 1000)
        for part in new.split(1024):
            paths(part)

    @torch.no_grad()
    def theirs(block: int, count: int) -> None:
        paths = draw_matheron_paths(peer, torch.Size([1000]))
        for part in new[:count].split(block):
            paths(part)

    best = min(BLOCKS, key=lambda block: seconds(partial(theirs, block, 8192)))
    works = {
        "gprisk": partial(ours, single),
        "with defaults": partial(ours, gprisk.fit(X, y, device=device)),
        "BoTorch": partial(theirs, best, points),
    }
    timings = interleaved(works, repeats)
    header("work", *timings, "ratio")
    ratio = timings["BoTorch"].median / timings["gprisk"].median
    row(f"1,000 paths at {points:,} points, 100 runs", *timings.values(), f"{ratio:.1f}×")


def main() -> None:
    given = options(__doc__, points=100_000, repeats=3, parts=["variance", "speed"])
    torch.manual_seed(0)
    if "variance" in given.parts:
        variances(given.device)
    if "speed" in given.parts:
        speed(given.device, given.points, given.repeats)


if __name__ == "__main__":
    main()
