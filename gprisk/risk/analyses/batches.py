"""The risk of a batch of studies: one sweep for each chunk of them, on the same points.

Groups of different sizes share no tensors, and are integrated one by one.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from gprisk.caveats import Caveat
from gprisk.errors import InputError
from gprisk.models import GroupedProcess
from gprisk.numerics.devices import tile_size
from gprisk.numerics.progress import Progress
from gprisk.risk.events.combinations import Specs, as_specs, map_specs
from gprisk.risk.events.event import SYSTEM
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.sampling.distribution import RiskDistribution, positions
from gprisk.risk.sampling.integrator import Rows
from gprisk.risk.sampling.policy import (
    Sampling,
    integrate,
    joined,
    rows_of,
    with_specs_of_a_batch_resolved,
    with_specs_resolved,
)
from gprisk.risk.sampling.results import risk_of_groups, risk_of_rows

MOST_WORK = 2**27
"""By default, a batch's points grow no further than this many, counted over all its studies."""

NAMED = 5


def batch_risk(problem: RiskProblem, sampling: Sampling) -> RiskDistribution:
    """Sweep plain points for all the studies, and then weighted ones for each that needs them."""
    failed = np.broadcast_to(problem.model.failed, problem.studies)
    first, rows = sampling.first_samples, _swept(problem, sampling, sampling.first_samples)
    system = rows[SYSTEM].asked
    apart = np.broadcast_to(problem.model.apart, problem.studies)
    rare = sampling.wants_rare(system.share()) & ~failed & ~apart
    if not problem.separable:  # its studies cannot be searched one at a time
        if sampling.sampler == "rare":
            problem.check_single("Rare events with your own kernel or transform")
        sampling, rare = replace(sampling, sampler="plain"), np.zeros_like(rare)
    room = MOST_WORK / (failed.size * problem.model.components * first)
    if doublings := sampling.growth(system.blanked(rare | apart), room):
        rows = _swept(problem, sampling, first << doublings)
    rows = _with_own(rows, rare, problem, sampling.for_a_part("rare", first), sampling)
    rows = with_specs_of_a_batch_resolved(rows, rare, problem, problem.part, sampling)
    own = replace(sampling, workers=None, progress=None)
    rows = _with_own(rows, apart, problem, own, sampling, _resolved_rows)
    risk = risk_of_rows(problem, rows, sampling)
    return replace(risk, warnings=(*_not_fitted(failed), *risk.warnings))


def groups_risk(
    model: GroupedProcess,
    specs: Any,
    risk_of: Callable[[Any, Specs], RiskDistribution],
    progress: Progress | None,
) -> RiskDistribution:
    """Return the batch of `risk_of` each group's model, with that group's entry of any limits."""
    specs, members = as_specs(specs), dict[Hashable, RiskDistribution | None]()
    for at, label in enumerate(model.labels):
        own = _specs_of_group(specs, at, len(model))
        members[label] = None if label in model.faults else risk_of(model[label], own)
        if progress is not None:
            progress(at + 1, len(model))
    return risk_of_groups(members, model.faults)


def _specs_of_group(specs: Specs, at: int, groups: int) -> Specs:
    def own(limit: Any) -> Any:
        if torch.is_tensor(limit) and limit.shape not in ((), (1,), (groups,)):
            raise InputError(
                f"specs: limits of the shape {tuple(limit.shape)} do not suit {groups} groups. "
                "Give one limit, or one for each group in the order of model.labels."
            )
        return float(limit.expand(groups)[at]) if torch.is_tensor(limit) else limit

    return map_specs(lambda x: replace(x, lower=own(x.lower), upper=own(x.upper)), specs)


def _with_own(
    rows: Rows,
    where: np.ndarray,
    problem: RiskProblem,
    own: Sampling,
    sampling: Sampling,
    work: Callable[[Sampling, RiskProblem], Rows] = rows_of,
) -> Rows:
    """Replace the studies that `where` marks by integrations of their own."""
    if not where.any():
        return rows
    members = np.flatnonzero(where).tolist()
    found = list(sampling.mapped(partial(work, own), problem, problem.part, members))
    return {name: row.with_studies(where, [x[name] for x in found]) for name, row in rows.items()}


def _resolved_rows(sampling: Sampling, problem: RiskProblem) -> Rows:
    integrator, tally = integrate(problem, sampling)
    rows = with_specs_resolved(integrator.rows(tally, sampling.cells), problem, sampling)
    return integrator.deferred_rows(sampling.cells) | rows if problem.event.deferred else rows


def _swept(problem: RiskProblem, sampling: Sampling, samples: int) -> Rows:
    """Return the rows of all the studies from so many plain points."""
    work = partial(rows_of, sampling.for_a_part("plain", samples))
    parts, done = [], 0
    cut = problem.part if problem.separable else lambda _: problem
    for part in sampling.mapped(work, problem, cut, _chunks(problem)):
        parts.append(part)
        done += part[SYSTEM].asked.plug_in.size
        if sampling.progress is not None:
            sampling.progress(done, problem.studies.numel())
    failed = np.broadcast_to(problem.model.failed, problem.studies)
    return {name: row.blanked(failed) for name, row in joined(parts, failed.shape).items()}


def _chunks(problem: RiskProblem) -> list[slice]:
    """Return the stretches of the flattened batch that are swept together."""
    if not problem.separable:
        return [slice(None)]
    rows = max(problem.model.components, len(problem.event.spec_rows))  # for each study and point
    size = max(tile_size(problem.device) // (4096 * rows), 4)
    return [slice(start, start + size) for start in range(0, problem.studies.numel(), size)]


def _not_fitted(failed: np.ndarray) -> Iterator[Caveat]:
    """Warn of the studies that could not be fitted, and name the first `NAMED` of them."""
    places = list(map(str, positions(failed)))
    listed = ", ".join(places[:NAMED]) + (" and others" if places[NAMED:] else "")
    if places:
        yield Caveat(
            "studies_not_fitted",
            f"{len(places)} of {failed.size} studies could not be fitted ({listed}): their risk "
            "is NaN.",
        ).about(failed)
