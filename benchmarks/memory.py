"""Time and peak memory as the points and the paths grow, each in a process of its own."""

import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import gprisk
from benchmarks.harness import SINGLE_FIT, designed, header, options, row, seconds

SIZES = [(10**6, 0), (10**7, 0), (10**8, 0), (10**6, 1000), (10**7, 1000), (10**6, 10_000)]


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def sweep(points: int, paths: int, device: str) -> tuple[float, float]:
    inputs, X, y = designed("borehole", 100)
    problem = gprisk.fit(X, y, device=device, **SINGLE_FIT), inputs, gprisk.Spec(lower=0)
    law = {"law": "paths", "paths": paths} if paths else {}
    return seconds(lambda: gprisk.failure_risk(*problem, samples=points, **law)), peak_megabytes()


def main() -> None:
    given = options(__doc__)
    header("points", "paths", "seconds", "peak memory, MB")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for points, paths in SIZES:
            time, peak = pool.submit(sweep, points, paths, given.device).result()
            row(f"{points:,}", f"{paths:,}", f"{time:.2f}", f"{peak:.0f}")


if __name__ == "__main__":
    main()
