"""A sweep with float32 where its error allows, against the same sweep in float64 alone.

`--price` is the cost of float32 over that of float64 that the plan assumes. 0.0625 gives, on the
CPU, the plan that a GPU gets.
"""

import time
from collections import Counter
from unittest.mock import patch

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import gprisk
from benchmarks.harness import SINGLE_FIT, designed, header, options, row
from gprisk.models.predictive.exceedances import screening
from gprisk.risk.sampling import policy

CASES = ["borehole", "borehole+noise", "rough", "rough+noise"]


class Products(TorchDispatchMode):
    """Counts the multiplications in matrix products, by their precision."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[torch.dtype] = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.bmm):
            self.counts[args[0].dtype] += args[0].numel() * args[1].shape[-1]
        return func(*args, **(kwargs or {}))

    @property
    def share(self) -> float:
        return self.counts[torch.float32] / self.counts.total()


def compare(case: str, runs: int, seed: int, samples: int, price: float) -> tuple[float, ...]:
    """Return the share in float32, the gain in CPU time, and the changes of the mean and ends."""
    name, _, noise = case.partition("+")
    inputs, X, y = designed(name, runs, seed)
    y = y + bool(noise) * 0.1 * y.std() * np.random.default_rng(seed).normal(size=runs)
    model = gprisk.fit(X, y, response="smooth", noise="constant", outliers="keep", **SINGLE_FIT)

    def swept(**settings: float) -> tuple[float, np.ndarray]:
        start = time.process_time()
        with patch.multiple(screening, **settings), patch.object(policy, "LONG_SWEEP", np.inf):
            spec = gprisk.Spec(lower=0)
            risk = gprisk.failure_risk(model, inputs, spec, samples=samples, sampler="plain")
        return time.process_time() - start, np.array([risk.mean, *risk.interval()])

    with Products() as products:
        swept(CPU_PRICE=price)
    (fast, found), (slow, exact) = swept(CPU_PRICE=price), swept(CPU_PRICE=1)
    change = np.abs(found - exact)
    return products.share, slow / fast, change[0] / exact[0], change.max() / (exact[2] - exact[1])


def main() -> None:
    given = options(
        __doc__,
        cases=CASES,
        runs=[500, 2000],
        seeds=[1000, 1001, 1002],
        samples=2**17,
        price=screening.CPU_PRICE,
    )
    print("The median of the seeds, and for the changes the worst.")
    header("problem", "runs", "products in float32", "speed", "mean's change", "ends' / width")
    for case in given.cases:
        for runs in given.runs:
            found = [compare(case, runs, x, given.samples, given.price) for x in given.seeds]
            (share, gain, _, _), (_, _, mean, ends) = np.median(found, 0), np.max(found, 0)
            row(case, runs, f"{share:.0%}", f"{gain:.1f}×", f"{mean:.0e}", f"{ends:.0e}")


if __name__ == "__main__":
    main()
