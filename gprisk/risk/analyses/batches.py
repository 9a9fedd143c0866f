"""The risk of a batch of studies: one sweep for each chunk of them, on the same points."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from gprisk.models.process.batches import can_be_cut, cut
from gprisk.numerics.devices import tile_size
from gprisk.numerics.remote import mapped
from gprisk.risk.events.responses import Surrogate
from gprisk.risk.sampling.distribution import RiskDistribution
from gprisk.risk.sampling.estimate import Estimate
from gprisk.risk.sampling.integrator import (
    FIRST_SAMPLES,
    MOST_SAMPLES,
    PRECISION,
    Integrator,
    distribution_of,
)
from gprisk.risk.sampling.problem import RiskProblem
from gprisk.risk.sampling.sweep import Progress, Workers

MOST_WORK = 2**27
"""By default, a batch's points grow no further than this many, counted over all its studies."""

RARE, ROUGH = 2e-3, 0.05
"""A study gets importance sampling if its risk is this small, and its sampling error this large."""

NAMED = 5


def batch_risk(
    problem: RiskProblem,
    samples: int | None,
    sampler: str,
    cells: np.ndarray,
    seed: int,
    workers: Workers | None,
    progress: Progress | None,
) -> RiskDistribution:
    shape = tuple(problem.studies)
    failed = np.zeros(shape, bool)
    if isinstance(problem.response, Surrogate):
        failed |= problem.model.failed.cpu().numpy()

    def swept(count: int) -> list[Estimate]:
        work = partial(_estimates, count, cells, seed)
        parts, done = [], 0
        for part in mapped(work, _chunks(problem), workers and workers.executor, problem.device):
            parts.append(part)
            done += part[0].plug_in.size
            if progress is not None:
                progress(done, math.prod(shape))
        return [Estimate.joined(row, shape).blanked(failed) for row in zip(*parts, strict=True)]

    rows = swept(samples or FIRST_SAMPLES)
    room = min(MOST_SAMPLES, MOST_WORK / math.prod(shape) / problem.response.draws) / FIRST_SAMPLES
    rare = np.full(shape, sampler == "rare") & ~failed
    if sampler == "auto" and samples is None and _is_separable(problem):
        rare = (rows[0].share() < RARE) & (rows[0].shortfalls(ROUGH) > 1)
    factor = rows[0].blanked(rare).shortfall(PRECISION)
    if samples is None and room >= 2 and factor > 1:
        rows = swept(FIRST_SAMPLES << min(math.ceil(math.log2(factor)), int(math.log2(room))))
    if rare.any():  # each has a failure region of its own, so these go one at a time
        if not _is_separable(problem):
            problem.check_single("Rare events with your own kernel or transform")
        work = partial(_rare_estimates, samples or FIRST_SAMPLES, cells, seed)
        alone = (_part(problem, at) for at in np.flatnonzero(rare).tolist())
        found = zip(*mapped(work, alone, workers and workers.executor, problem.device), strict=True)
        rows = [row.with_studies(rare, parts) for row, parts in zip(rows, found, strict=True)]
    risk = distribution_of(problem, list(zip(rows, rows, strict=True)))
    return replace(risk, warnings=(*_failures(failed), *risk.warnings))


def _estimates(samples: int, cells: np.ndarray, seed: int, chunk: RiskProblem) -> list[Estimate]:
    return Integrator.plain(chunk, seed, screened=False).swept(samples, cells)


def _rare_estimates(
    samples: int, cells: np.ndarray, seed: int, study: RiskProblem
) -> list[Estimate]:
    return Integrator.weighted(study, seed).swept(samples, cells)


def _is_separable(problem: RiskProblem) -> bool:
    model = problem.model
    return not model.batch_shape or (model.batch_shape == problem.studies and can_be_cut(model))


def _chunks(problem: RiskProblem) -> Iterator[RiskProblem]:
    if not _is_separable(problem):
        yield problem
        return
    size = max(tile_size(problem.device) // (4096 * problem.response.draws), 4)
    for start in range(0, problem.studies.numel(), size):
        yield _part(problem, slice(start, start + size))


def _part(problem: RiskProblem, which: slice | int) -> RiskProblem:
    """Return the setting of some of the flattened batch's studies, or of one."""

    def part(tensor: torch.Tensor, trailing: int) -> torch.Tensor:
        kept = tensor.shape[-trailing:]
        return tensor.expand(*problem.studies, *kept).reshape(-1, *kept)[which]

    changes: dict[str, Any] = (
        {"model": cut(problem.model, which)} if problem.model.batch_shape else {}
    )
    changes["sets"] = [
        replace(
            each, limits=part(each.limits, 1), base=part(each.base, 1), jumps=part(each.jumps, 2)
        )
        for each in problem.sets
    ]
    return replace(problem, response=replace(problem.response, **changes))


def _failures(failed: np.ndarray) -> list[str]:
    places = [str(at[0] if len(at) == 1 else tuple(at)) for at in np.argwhere(failed).tolist()]
    if not places:
        return []
    listed = ", ".join(places[:NAMED]) + (" and others" if places[NAMED:] else "")
    return [
        f"{len(places)} of {failed.size} studies could not be fitted ({listed}): their risk is NaN."
    ]
