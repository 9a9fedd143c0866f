"""What the benchmarks share: their options, their problems, and fair timing."""

import argparse
import os
import statistics
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
import torch

import gprisk
from gprisk.problems import PROBLEMS

COMMON = [name for name, problem in PROBLEMS.items() if problem.pf > 1e-4]
SINGLE_FIT = {"hyperparameters": "mode", "directions": "axes", "transform": "none"}
"""A single best fit with length scales alone, on which speed is measured."""


class Timing(NamedTuple):
    median: float
    spread: float  # half the range, over the median

    def __str__(self) -> str:
        return f"{self.median:.3g} s ± {self.spread:.0%}"


def options(description: str | None, **defaults: Any) -> argparse.Namespace:
    """Parse `--device` and an option for each default; a list takes several values."""
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=description)
    for name, default in {"device": "cpu", **defaults}.items():
        several = isinstance(default, list)
        kind = type(default[0] if several else default)
        parser.add_argument(f"--{name}", type=kind, default=default, nargs="+" if several else None)
    return parser.parse_args()


def workers(jobs: int) -> ProcessPoolExecutor:
    """Return processes of one thread each, for runs that are counted and not timed."""
    os.environ["OMP_NUM_THREADS"] = "1"
    quiet = {"initializer": warnings.simplefilter, "initargs": ("ignore",)}
    return ProcessPoolExecutor(jobs, get_context("spawn"), **quiet)


def designed(name: str, runs: int, seed: int = 0) -> tuple[gprisk.Inputs, np.ndarray, np.ndarray]:
    """Return a reference problem's inputs, and its runs at a design."""
    inputs = gprisk.Inputs(PROBLEMS[name].inputs)
    X = inputs.design(runs, seed=seed).numpy()
    return inputs, X, PROBLEMS[name].g(X)


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def interleaved(works: Mapping[str, Callable[[], Any]], repeats: int) -> dict[str, Timing]:
    """Time each work in turn, round after round, so that a busy moment hits them all alike."""
    rounds = [[seconds(work) for work in works.values()] for _ in range(repeats)]
    timings = {}
    for name, times in zip(works, zip(*rounds, strict=True), strict=True):
        median = statistics.median(times)
        timings[name] = Timing(median, (max(times) - min(times)) / 2 / median)
    return timings


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))
