"""`gprisk check-device`: the same jobs on a device and on the CPU, compared and timed."""

import copy
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gprisk.errors import ReliabilityWarning
from gprisk.inputs import Inputs
from gprisk.models import StudentProcess, fit, sample_paths
from gprisk.numerics.devices import HOST, find_device
from gprisk.numerics.progress import Progress
from gprisk.numerics.random_stream import RandomStream
from gprisk.problems import PROBLEMS
from gprisk.risk import Spec, failure_risk

SAME_MODEL, SAME_SEARCH = 1e-4, 0.05
"""The largest differences that pass. With one model they are due to rounding. A search for
hyperparameters, or for rare failures, may amplify that until it takes another route."""

NEW_POINTS, PATHS, FEW_RUNS = 1024, 64, 16
NOISY_RUNS, NOISE = 1000, 0.3

MOST_POINTS_IN_A_SOLVE = 530_000
"""This is beyond the size at which some builds of CUDA solve triangular systems wrongly."""

SIMPLE: dict[str, Any] = {"kernel": "matern52", "hyperparameters": "mode", "response": "smooth"}


class Comparison(NamedTuple):
    """One job on both. The difference is a share of the output's std, or of a risk."""

    job: str
    difference: float
    tolerance: float
    cpu_seconds: float
    device_seconds: float

    @property
    def agrees(self) -> bool:
        return self.difference <= self.tolerance  # so NaN does not


@dataclass(frozen=True)
class DeviceCheck:
    """The comparisons of a device, which has this `name`, with so many `threads` of the CPU."""

    device: str
    name: str
    torch_version: str
    threads: int
    runs: int
    samples: int
    comparisons: list[Comparison]

    @property
    def agrees(self) -> bool:
        return all(each.agrees for each in self.comparisons)


class Job(NamedTuple):
    """Work with a model, which gives figures that differ by at most `tolerance` between devices."""

    name: str
    work: Callable[[StudentProcess], Tensor]
    tolerance: float = SAME_MODEL


def check_device(asked: str, runs: int, samples: int, seed: int, progress: Progress) -> DeviceCheck:
    """Fit so many runs of the borehole function on both, and then use the CPU's model on both."""
    device = find_device(asked) or HOST
    problem = PROBLEMS["borehole"]
    inputs = Inputs(problem.inputs)
    X, new = inputs.design(runs, seed=seed), inputs.sample(NEW_POINTS, seed=seed)
    y = torch.from_numpy(problem.g(X.numpy()))
    y = (y - y.median()) / y.std()
    models: dict[torch.device, StudentProcess] = {}

    def fitted(place: torch.device) -> Tensor:
        models[place] = fit(X, y, device=place, seed=seed, **SIMPLE)
        return models[place].predict(new).median

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        # The first use of a device loads its libraries, which is no part of any job's time.
        small, _ = (fit(X[:FEW_RUNS], y[:FEW_RUNS], device=x, **SIMPLE) for x in (HOST, device))
        scattered = y + NOISE * RandomStream(seed, "check-device", HOST).normal(runs)
        noisy = fit(X[:NOISY_RUNS], scattered[:NOISY_RUNS], seed=seed, noise="constant", **SIMPLE)
        jobs = _jobs(inputs, new, samples, seed, small, noisy)
        found = [_compared("fit", SAME_SEARCH, fitted, HOST, device)]
        here = models[HOST]
        there = copy.deepcopy(here).to(device)
        for own in (here, there):
            own.predict(new[:1])  # nor is the conditioning on the runs, which is kept
        for job in jobs:
            progress(len(found), len(jobs) + 1)
            found.append(_compared(job.name, job.tolerance, job.work, here, there))
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    facts = str(device), name, str(torch.__version__), torch.get_num_threads()
    return DeviceCheck(*facts, runs, samples, found)


def _jobs(
    inputs: Inputs,
    new: Tensor,
    samples: int,
    seed: int,
    small: StudentProcess,
    noisy: StudentProcess,
) -> list[Job]:
    """Return the jobs for a model of standardised outputs.

    `small` is one of few runs. `noisy` leaves many points undecided, so it is swept in float32.
    """

    def log_risk(model: StudentProcess, limit: float, sampler: str, count: int) -> Tensor:
        spec = Spec(lower=limit)
        risk = failure_risk(model, inputs, spec, samples=count, sampler=sampler, seed=seed)
        return torch.tensor(risk.interval(0.9), dtype=torch.float64).log()

    def many_points(model: StudentProcess) -> Tensor:
        device = model.train_X.device
        points = inputs.sample(min(samples, MOST_POINTS_IN_A_SOLVE), seed=seed, device=device)
        with torch.no_grad():
            return copy.deepcopy(small).to(device).posterior(points[:, None]).variance.sqrt()

    def noisy_risk(model: StudentProcess) -> Tensor:
        return log_risk(copy.deepcopy(noisy).to(model.train_X.device), 0.0, "plain", samples // 16)

    return [
        Job("predict", lambda model: torch.stack(model.predict(new).interval(0.9))),
        Job("validate", lambda model: model.validate().predictions.median.nan_to_num(0)),
        Job("posterior", many_points),
        Job("paths", lambda model: sample_paths(model, PATHS, seed=seed)(new)),
        Job("risk", lambda model: log_risk(model, 0.0, "plain", samples)),
        Job("noisy risk", noisy_risk),
        Job("rare risk", lambda model: log_risk(model, -1.0, "rare", samples // 16), SAME_SEARCH),
    ]


def _compared(name: str, tolerance: float, work: Callable[[Any], Tensor], *both: Any) -> Comparison:
    """Do the work with the CPU's argument and then with the device's."""
    results, seconds = [], []
    for argument in both:
        start = time.perf_counter()
        results.append(work(argument).detach().cpu())  # this waits for the device
        seconds.append(time.perf_counter() - start)
    return Comparison(name, float((results[0] - results[1]).abs().max()), tolerance, *seconds)
