"""Time and peak memory of a sweep as its points grow, each in a process of its own."""

import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import gprisk
from benchmarks.harness import designed, header, options, row, seconds


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def sweep(points: int, device: str) -> tuple[float, float]:
    inputs, X, y = designed("borehole", 100)
    model = gprisk.fit(X, y, device=device)
    time = seconds(lambda: gprisk.failure_risk(model, inputs, gprisk.Spec(lower=0), samples=points))
    return time, peak_megabytes()


def main() -> None:
    given = options(__doc__, points=[10**6, 10**7, 10**8])
    header("points", "seconds", "peak memory, MB")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for points in given.points:
            time, peak = pool.submit(sweep, points, given.device).result()
            row(f"{points:,}", f"{time:.2f}", f"{peak:.0f}")


if __name__ == "__main__":
    main()
