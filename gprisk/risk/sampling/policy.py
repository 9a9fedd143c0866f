"""The one policy of integration: which sampler, how many points, and what is carried along.

An analysis states what it needs as a `Sampling`. The rule for the sampler is the same for all:
plain points serve if enough of them fail, and else importance sampling takes over.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from gprisk.errors import check_choice
from gprisk.inputs.law_draws import LawDraws
from gprisk.numerics.arguments import check_seed
from gprisk.numerics.random_stream import RandomStream
from gprisk.numerics.remote import Workers, mapped
from gprisk.risk.events.by_path import PathFailure
from gprisk.risk.events.event import SYSTEM, SYSTEM_ROW, WORST_CASE, row_at
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.rare.denoising import MANY_SCORES
from gprisk.risk.rare.search import Search
from gprisk.risk.rare.steering import steered_inputs
from gprisk.risk.sampling.estimate import MERE_BOUND, ROUGH, Estimate, RowEstimate
from gprisk.risk.sampling.histogram import Histogram
from gprisk.risk.sampling.integrator import PILOT, Integrator, Rows
from gprisk.risk.sampling.points.thinning import point_cost
from gprisk.risk.sampling.sweep import Progress
from gprisk.risk.sampling.tally import Tally

SAMPLERS = ("auto", "plain", "rare")
FIRST_SAMPLES, MOST_SAMPLES = 2**15, 2**23

FEW_FAILURES = 10.0
"""A sample of a given size needs so many failing points. Below that, the prior of
Beta(n + 1, N − n + 1) adds more than a tenth to the estimate."""

ENOUGH_FAILURES = 100.0
"""A sample that may grow needs so many among its first points. With fewer, even `MOST_SAMPLES`
plain points would not reach `PRECISION`: 256 times 100 failures have an error of 0.6%."""

PRECISION = 0.005
"""Sampling ends once its error is this share of the risk, however sure the model is."""

COMMON = 0.02
"""Above this risk, plain points reach `PRECISION` within a quarter of `MOST_SAMPLES`. Below it,
one study tries importance sampling too, if they would have to grow fourfold."""

MOST_UNDECIDED = 2**18
"""Sampling also ends before paths would be evaluated at more points than this."""

MOST_VALUES = 2**27
"""With many inputs that matter, it also ends before the points would hold more values than this."""

MOST_SAMPLES_FOR_A_SPEC, MOST_SPECS_ALONE = 2**18, 100
"""These bound the time for the specs that need an integration of their own."""

MOST_CORNERS_ALONE = 12
"""So many corners get one too. The risks of any others that are rare stay as bounds."""

LONG_SWEEP = 2**25
"""A sweep is thinned if the full model would need so many kernel values for its points."""

ROUGH_SHARE = 0.25
"""A sampling std of this share of the model's widens an interval by 3%."""

LAW_DRAWS = 1024


@dataclass(frozen=True)
class Sampling:
    """What an analysis asks of the integration."""

    seed: int
    sampler: str = "auto"
    samples: int | None = None  # None lets them grow until their error does not matter
    least_failures: float | None = None  # that plain points must hold, if not the usual number
    paths: int = 0
    law_draws: int = LAW_DRAWS  # of measured laws; 0 leaves their uncertainty out, with a warning
    cells: np.ndarray = field(default_factory=Histogram.WIDTHS.copy)  # the weights of α's cells
    precision: float = PRECISION
    most_samples: int = MOST_SAMPLES
    workers: Workers | None = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        check_choice("sampler", self.sampler, SAMPLERS)
        object.__setattr__(self, "seed", check_seed(self.seed))

    @property
    def first_samples(self) -> int:
        return self.samples or FIRST_SAMPLES

    @property
    def wanted_failures(self) -> float:
        """The failing points that the first samples must hold."""
        return self.least_failures or (FEW_FAILURES if self.samples else ENOUGH_FAILURES)

    def wants_rare(self, risk: Any) -> Any:
        """Whether a risk of this size, or each of an array, gets importance sampling."""
        too_few = risk * self.first_samples < self.wanted_failures
        return (self.sampler == "rare") | ((self.sampler == "auto") & too_few)

    def growth(self, estimate: Estimate, room: float) -> int:
        """Return how often the samples should double now, if they may grow `room` times."""
        factor = estimate.shortfall(self.precision)
        room = min(room, self.most_samples / estimate.samples)
        if self.samples or factor <= 1 or room < 2:
            return 0
        return min(math.ceil(math.log2(factor)), int(math.log2(room)))

    def mapped(
        self,
        work: Callable[[RiskProblem], Rows],
        problem: RiskProblem,
        part: Callable[[Any], RiskProblem],
        places: Iterable[Any],
    ) -> Iterator[Rows]:
        """Yield `work(part(place))` for each place in a batch, on the workers if there are any.

        If only the limits differ, the studies share one model. It then goes to each worker once,
        and the parts are made there. Otherwise each task carries its own part of the model.
        """
        if problem.model.batch_shape:
            return mapped(work, map(part, places), self.workers)
        return mapped(lambda place: work(part(place)), places, self.workers)

    def for_a_part(self, sampler: str, samples: int) -> "Sampling":
        """Return the sampling of a part of the work, which can be sent to a worker."""
        return replace(self, sampler=sampler, samples=samples, workers=None, progress=None)


def integrators_for(problems: Sequence[RiskProblem], sampling: Sampling) -> Iterator[Integrator]:
    """Yield an integrator for each of some problems that differ only in held values or shifts.

    They share their plain points, their paths and their draws of the measured laws.
    """
    plain = _plain(problems, sampling)
    for problem in problems:
        integrator = replace(plain, problem=problem)
        yield integrator.towards_failures() if _needs_rare(integrator, sampling) else integrator


def integrator_for(problem: RiskProblem, sampling: Sampling) -> Integrator:
    return next(integrators_for([problem], sampling))


def integrate(problem: RiskProblem, sampling: Sampling) -> tuple[Integrator, Tally]:
    """Choose the sampler for one study, and sweep all the points that are wanted."""
    progress, workers = sampling.progress, sampling.workers
    if sampling.samples:
        integrator = _for_a_given_count(problem, sampling, sampling.samples)
        return integrator, integrator.tally(range(sampling.samples), progress, workers)
    integrator, tally = _first_look(problem, sampling)
    while True:
        # After growing 16 times, the need is worked out afresh.
        room = min(MOST_UNDECIDED / max(tally.undecided, 1), 16)
        if (dimension := len(steered_inputs(problem))) > MANY_SCORES:
            room = min(room, MOST_VALUES / (tally.points * dimension))
        doublings = sampling.growth(integrator.rows(tally, sampling.cells)[SYSTEM].asked, room)
        if not doublings:
            return integrator, tally
        span = range(tally.points, tally.points << doublings)
        integrator = _thinned(integrator, sampling, len(span))
        tally += integrator.tally(span, progress, workers)


def _for_a_given_count(problem: RiskProblem, sampling: Sampling, count: int) -> Integrator:
    if sampling.sampler != "plain":
        return _thinned(integrator_for(problem, sampling), sampling, count)
    # A thinning plans screens for the points that it keeps, so any earlier ones would be wasted.
    integrator = _thinned(_unscreened(problem, sampling), sampling, count)
    return integrator if integrator.thinning else _screened(integrator, [problem], sampling)


def _thinned(integrator: Integrator, sampling: Sampling, count: int) -> Integrator:
    """Thin a sweep that is long enough to repay the plan. A model without runs is never thinned.

    Skipped points cannot bound a risk that no point shows. So every row must have many failures,
    unless those that have few will get an integration of their own.
    """
    problem = integrator.problem
    if integrator.thinning or problem.model.runs is None or problem.studies or not problem.varies:
        return integrator
    if count < FIRST_SAMPLES or count * point_cost(problem) < LONG_SWEEP:
        return integrator
    is_final = sampling.sampler == "plain" or len(problem.corners) > MOST_CORNERS_ALONE
    return integrator.thinned(count, slice(None) if is_final else slice(SYSTEM_ROW, SYSTEM_ROW + 1))


def integrate_roughly(
    problem: RiskProblem, sampling: Sampling, search: Search | None = None
) -> tuple[Integrator, Tally]:
    """`integrate`, but stop at a quarter or a half of the points if their error hardly matters.

    A `search` that is given takes the place of a new one.
    """
    if search is None:
        integrator = integrator_for(problem, sampling)
    else:
        integrator = _plain([problem], sampling).towards_failures(search)
    tally = integrator.tally(range(sampling.first_samples // 4))
    while tally.points < sampling.first_samples:
        estimate = integrator.rows(tally)[SYSTEM].asked
        if estimate.sampling_std() <= ROUGH_SHARE * estimate.model_std():
            break
        tally += integrator.tally(range(tally.points, 2 * tally.points))
    return integrator, tally


def rows_of(sampling: Sampling, problem: RiskProblem) -> Rows:
    """Return the estimates of `integrate`."""
    integrator, tally = integrate(problem, sampling)
    return integrator.rows(tally, sampling.cells)


def with_yield_resolved(rows: Rows, problem: RiskProblem, sampling: Sampling) -> Rows:
    """Integrate the yield in place of the risk, if too few points of one study pass.

    A tiny yield then gets the importance sampling that a tiny risk does.
    """
    system = rows[SYSTEM].pointwise
    share = 1 - float(system.share())
    is_rough = share * system.samples < sampling.wanted_failures or system.shortfall(ROUGH) > 1
    if share > COMMON or not is_rough or sampling.sampler == "plain" or not problem.varies:
        return rows
    mirrored = replace(sampling, cells=sampling.cells[::-1].copy(), progress=None)
    passing = rows_of(mirrored, problem.only(problem.event.passing))[SYSTEM]
    return rows | {SYSTEM: passing.mirrored()} if passing.pointwise.sampler == "rare" else rows


def with_specs_resolved(rows: Rows, problem: RiskProblem, sampling: Sampling) -> Rows:
    """Integrate on its own each spec of one study that the system's points have not resolved.

    Those points were chosen for the system. A spec that fails far more rarely, or elsewhere, would
    be left with the floor of the sample, and not with the answer that it gets when asked alone.
    """
    rows, system = dict(rows), rows[SYSTEM]
    # Weighted points cannot see the failures of an output whose search stalled. Its bound is added.
    is_blind = system.stalled and system.pointwise.sampler == "rare"
    most = MOST_SAMPLES if is_blind else MOST_SAMPLES_FOR_A_SPEC
    alone = replace(sampling, precision=ROUGH, most_samples=most, progress=None)
    if sampling.sampler == "plain" and system.asked.samples >= (sampling.samples or most):
        return rows
    for name, spec in problem.event.spec_rows.items():
        beside = rows[name].pointwise
        if not _is_unresolved(beside, sampling):
            continue
        own = rows_of(alone, problem.with_specs([spec]))[SYSTEM]
        if _is_better(own.pointwise, beside):
            rows[name] = own
            if is_blind and own.stalled:
                rows |= {
                    whole: rows[whole].with_unseen(own.pointwise) for whole in (SYSTEM, WORST_CASE)
                }
    return rows


def with_corners_resolved(rows: Rows, problem: RiskProblem, sampling: Sampling) -> Rows:
    """Integrate on its own each corner of one study that the system's points have not resolved."""
    rows, event = dict(rows), problem.event
    if sampling.sampler == "plain" or len(problem.corners) < 2 or not problem.varies:
        return rows
    alone = replace(sampling, precision=ROUGH, most_samples=MOST_SAMPLES_FOR_A_SPEC, progress=None)
    wanted = [
        x for x in problem.corners if _is_unresolved(rows[row_at(x.name)].pointwise, sampling)
    ]
    wanted.sort(key=lambda corner: -float(rows[row_at(corner.name)].pointwise.share()))
    for corner in wanted[:MOST_CORNERS_ALONE]:
        own = rows_of(alone, problem.at([corner]))
        names = [row_at(corner.name, name) for name in (SYSTEM, *event.spec_rows)]
        rows |= {x: own[x] for x in names if _is_better(own[x].pointwise, rows[x].pointwise)}
    return rows


def _is_unresolved(beside: Estimate, sampling: Sampling) -> bool:
    """Whether the points that were chosen for the system leave this other risk too rough."""
    could_be_finer = not sampling.samples or beside.sampler == "rare"
    return bool(_unresolved_studies(beside, sampling, could_be_finer))


def _unresolved_studies(
    beside: Estimate, sampling: Sampling, could_be_finer: np.ndarray | bool
) -> np.ndarray:
    """Mark the studies with too few failures, or with a rough risk that could be made finer."""
    has_too_few = beside.effective_failures() < sampling.wanted_failures
    return has_too_few | (could_be_finer & (beside.shortfalls(ROUGH) > 1))


def _is_better(own: Estimate, beside: Estimate) -> bool:
    """Whether a spec's own integration tells more than the system's points did."""
    if own.sampler == beside.sampler == "plain":
        return own.effective_samples() > beside.effective_samples()
    return bool(beside.effective_failures() < max(own.effective_failures(), MERE_BOUND))


def with_specs_of_a_batch_resolved(
    rows: Rows,
    was_rare: np.ndarray,
    problem: RiskProblem,
    study: Callable[[int], RiskProblem],
    sampling: Sampling,
) -> Rows:
    """The same for a batch, whose flattened members `study` gives. Some had weighted points.

    Where the system had plain points, a spec's row is an honest bound as it stands. Only the
    first `MOST_SPECS_ALONE` of those are made estimates, since each takes a search of its own.
    """
    rows, allowed = dict(rows), MOST_SPECS_ALONE
    work = partial(rows_of, sampling.for_a_part("rare", sampling.first_samples))
    for name, spec in problem.event.spec_rows.items() if sampling.sampler != "plain" else ():
        wanted = _unresolved_studies(rows[name].pointwise, sampling, was_rare)
        if wanted.any() and problem.studies and not (same := problem.with_specs([spec])).studies:
            # Only the limits of other specs vary, so one integration serves all the studies.
            rows[name] = rows[name].with_studies(wanted, [work(same)[SYSTEM]])
            continue
        bounds = wanted & ~was_rare
        wanted &= was_rare | (bounds.cumsum().reshape(bounds.shape) <= allowed)
        allowed -= bounds.sum()
        if wanted.any():
            alone, members = partial(_with_one_spec, study, name), np.flatnonzero(wanted).tolist()
            found = [each[SYSTEM] for each in sampling.mapped(work, problem, alone, members)]
            rows[name] = rows[name].with_studies(wanted, found)
    return rows


def _with_one_spec(study: Callable[[int], RiskProblem], name: str, member: int) -> RiskProblem:
    """Return the problem of one member of a batch, with only the spec of the row `name`."""
    problem = study(member)
    return problem.with_specs([(problem.event.deferred or problem.event).spec_rows[name]])


def joined(parts: Sequence[Rows], shape: tuple[int, ...]) -> Rows:
    """Return the rows of a batch of this shape, from those of its stretches."""
    return {name: RowEstimate.joined([part[name] for part in parts], shape) for name in parts[0]}


def _plain(problems: Sequence[RiskProblem], sampling: Sampling) -> Integrator:
    """Return the first problem's plain integrator, with screens that suit all of them."""
    return _screened(_unscreened(problems[0], sampling), problems, sampling)


def _unscreened(problem: RiskProblem, sampling: Sampling) -> Integrator:
    """Return the plain integrator, with any paths and draws of the measured laws."""
    plain, inputs = Integrator.plain(problem, sampling.seed), problem.inputs
    if sampling.paths:
        plain = replace(plain, paths=PathFailure.of(problem.failure, sampling.paths, sampling.seed))
    if sampling.law_draws and inputs.measured:
        measured = {inputs.names.index(name): each for name, each in inputs.measured.items()}
        random = RandomStream(sampling.seed, "laws", problem.device)
        plain = replace(plain, laws=LawDraws(measured, sampling.law_draws, random))
    return plain


def _screened(plain: Integrator, problems: Sequence[RiskProblem], sampling: Sampling) -> Integrator:
    problem = plain.problem
    few = sampling.first_samples * len(problems) <= 2 * PILOT  # planning would not pay
    if few or (problem.studies and not problem.model.batch_shape) or sampling.sampler == "rare":
        return plain
    values = plain.points.block(0, -(-PILOT // len(problems))).values
    return plain.screened(torch.cat([each.model_points(values) for each in problems]))


@torch.no_grad()
def _needs_rare(plain: Integrator, sampling: Sampling) -> bool:
    """Apply `wants_rare` to an estimate from the first points: a few if they are clear, or more."""
    if not plain.problem.varies or sampling.sampler != "auto":
        return plain.problem.varies and sampling.sampler == "rare"
    for count in (min(size, sampling.first_samples) for size in (PILOT, 2 * FIRST_SAMPLES)):
        failures = float(plain.probability(plain.points.block(0, count).values).sum())
        # A count below ten may be luck, so it stands for three fewer.
        lowered = failures if failures >= FEW_FAILURES else (failures - 3) * (count > PILOT)
        if not sampling.wants_rare(lowered / count):
            return False
    return True


def _first_look(problem: RiskProblem, sampling: Sampling) -> tuple[Integrator, Tally]:
    """Return the integrator that suits a sample that may grow, and the tally of its start."""

    def tried(integrator: Integrator) -> tuple[Integrator, Tally, Estimate]:
        tally = integrator.tally(range(FIRST_SAMPLES))
        return integrator, tally, integrator.rows(tally, sampling.cells)[SYSTEM].asked

    if sampling.sampler != "auto":
        return tried(integrator_for(problem, sampling))[:2]
    plain, tally, estimate = tried(_plain([problem], sampling))
    needs_rare = sampling.wants_rare(estimate.share())
    if not needs_rare and (estimate.share() > COMMON or estimate.shortfall(sampling.precision) < 4):
        return plain, tally
    rare = plain.towards_failures()
    if rare.sampler == "plain":  # the search stalled
        return (rare if needs_rare else plain), tally
    _, rare_tally, rare_estimate = tried(rare)
    is_better = rare_estimate.sampling_std() < estimate.sampling_std()
    return (rare, rare_tally) if is_better else (plain, tally)
