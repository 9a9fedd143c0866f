"""Choosing a study's next points, among candidates drawn near the failures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from scipy import stats
from torch import Tensor

from gprisk.acquisition import Entropy, ExcursionSUR, ExpectedFeasibility, UFunction
from gprisk.acquisition.sur import NoisySUR
from gprisk.models import StudentProcess
from gprisk.numerics.random_stream import RandomStream
from gprisk.numerics.spread import mean_and_std
from gprisk.risk.events.event import SYSTEM, SYSTEM_ROW
from gprisk.risk.events.probability import FailureProbability
from gprisk.risk.rare.steering import steered_inputs
from gprisk.risk.sampling.integrator import Integrator
from gprisk.risk.sampling.points.blocks import PointBlock
from gprisk.study.active.crashes import Crashes
from gprisk.study.active.design_space import DesignSpace

STRATEGIES = ("sur", "entropy", "u", "eff")

# The ablation of these constants is in docs/benchmarks.md, under "Constants".
POOL, INTEGRATION_POINTS, CANDIDATES = 4096, 320, 160
"""SUR resamples its integration points from the pool, and tries some of them as the next run.
Its cost is the product of the last two."""

ROUND = 25
"""A large batch is chosen in rounds of so many points, each with fresh candidates. So the cost of a
point does not grow with the batch."""

CORNERS_FOR_A_PART, SMALL_CORNER = 5, 0.25
"""The pool takes each part at so many corners. One with less than this share of the whole risk
counts as if it had that share."""

NEGLECTED = 0.03
"""Points so far out that all beyond them is this share of the risk are not worth a run."""

BALL_POINTS, FAR_CANDIDATES = 1024, 16
"""So many points fill the ball within that distance. A few of them join every strategy's
candidates, so that there are some even when the pool has all collapsed onto earlier runs."""

LARGE_RISK = 0.1
"""From this risk on, a probe is worth as much among the bad parts as among the good. A smaller risk
could be many times too low by a mistake about good parts, and so they come first."""

RIVALS = 16
"""A run that explores is the most doubtful of so many points of a design."""

NEAR_A_CRASH = 0.2
"""A point within about this many stds of the runs from a failed one is held back. The model of
missing values may take a lone one for chance, and the same place would else be asked for again."""

CRASH_AVERSION = 4
"""The power of a point's probability to run, in its merit. Where runs fail the model stays
uncertain, so that region looks worth far more than it is."""

SAME_POINT = 1e-6
"""In stds of the runs: a candidate this near to a run or a pending point would repeat it."""

IDLE_WEIGHT = 1e-4
"""The weight in a distance of an input that was set aside. It only breaks ties, which are common if
the inputs that matter have few values."""

MOSTLY_NOISE = 0.5
"""Runs are chosen for a noisy simulator if noise is this share of the doubt about single parts."""

FOR_A_REPEAT = 1.03
"""A repeat is worth this much more than it tells of the response. It also measures the noise, and
adds nothing to the cost of a fit."""

SAME_FLAGS = 8
"""A random flag often comes out the same, so it takes this many repeats to show that it is not."""


@dataclass(frozen=True)
class Chooser:
    """Points are runs: the study's inputs and then any corner's settings, as the model has them.

    The `watched` integrators are of the risks that the runs are for, each of its own design.
    """

    model: StudentProcess
    watched: Sequence[Integrator]
    risk: float
    corner_risks: Sequence[float]
    space: DesignSpace
    tried: Tensor  # every finished run
    crashes: Crashes | None
    random: RandomStream

    @property
    def integrator(self) -> Integrator:
        return self.watched[0]

    @torch.no_grad()
    def learn(self, strategy: str, pending: Tensor, count: int) -> Tensor:
        """Return `count` points that the strategy wants, each chosen given the earlier ones."""
        values, scores, weights = self._pool()
        log_doubt = self._log_doubt_if_noisy(values, weights) if strategy == "sur" else None
        if log_doubt is None:
            choose = partial(self._by_strategy, strategy, values, scores, weights)
        else:
            choose = partial(self._amid_noise, values, weights, log_doubt)
        for done in range(0, count, ROUND):
            pending = torch.cat([pending, choose(pending, min(ROUND, count - done))])
        return pending[len(pending) - count :]

    def _by_strategy(
        self,
        strategy: str,
        values: Tensor,
        scores: Tensor,
        weights: Tensor,
        pending: Tensor,
        count: int,
    ) -> Tensor:
        """Return `count` points, among one set of candidates from the points of `_pool`."""
        model, specs = self.model, self.integrator.problem.event.specs
        if strategy == "sur":
            log_misclassified = UFunction(model, specs)(values[:, None])
            at, log_shares = self._resample(
                weights.log() + log_misclassified, INTEGRATION_POINTS + 2 * count
            )
            log_weights = log_shares - log_misclassified[at]
            weights = (log_weights - log_weights.max()).exp()
            function = ExcursionSUR(model, specs, values[at], weights=weights)
            values = values[at[self.random.uniform(len(at)).argsort()[: CANDIDATES + 2 * count]]]
        elif strategy == "entropy":
            function, values = Entropy(model), self._plausible()
        else:
            function = (UFunction if strategy == "u" else ExpectedFeasibility)(model, specs)
            values = values[scores[:, self._steered].norm(dim=-1) <= self._radius()]
        values = self._allowed(torch.cat([values, self._plausible()[: FAR_CANDIDATES + count]]))
        log_success = self._log_success(values)
        for _ in range(count):
            function.set_X_pending(pending if len(pending) else None)
            merit = function(values[:, None]).nan_to_num(-1e300)
            if (
                strategy == "sur"
            ):  # the log of what a run removes, to set against its probability to run
                merit = (1e-12 - (merit.min() - merit).expm1()).log()
            merit = (merit + log_success).masked_fill(
                self._gaps(values, pending) < SAME_POINT, -torch.inf
            )
            pending = torch.cat([pending, values[merit.argmax()][None]])
        return pending[len(pending) - count :]

    @torch.no_grad()
    def probe(self, pending: Tensor, count: int) -> Tensor:
        """Return points that the model is sure of, far from every run: tests of its confidence.

        The candidates are plausible parts that it calls good, and typical ones that it calls bad.
        """
        plausible = self._allowed(self._plausible())
        parts, _, weights = self._pool()
        shares = (weights * self._failure(parts).system).clamp_min(1e-300)
        failing = self._allowed(parts[self._resample(shares.log(), CANDIDATES)[0]])
        good = 1 - self._failure(plausible).system
        good = good + 1e-2  # if the model calls every point bad, distance still ranks them
        bad = self._failure(failing).system * min(self.risk / LARGE_RISK, 1)
        values = torch.cat([plausible, failing])
        worth = torch.cat([good, bad]) * self._log_success(values).exp()
        for _ in range(count):
            merit = self._gaps(values, pending) * worth
            pending = torch.cat([pending, values[merit.argmax()][None]])
        return pending[len(pending) - count :]

    @torch.no_grad()
    def explore(self, pending: Tensor, count: int) -> Tensor:
        """Return points of a fresh design, each the likeliest of `RIVALS` to be misclassified.

        A model may be far too sure of the places that it has not seen, and still rank them well.
        Only its ranks count here, so the runs spread over all the places where it would be least
        surprised by a failure, however small it makes the probability.
        """
        seed = int(self.random.uniform(1) * 2**52)
        values = self.space.one_design(RIVALS * count, seed).to(pending.device)
        merit = UFunction(self.model, self.integrator.problem.event.specs)(values[:, None])
        # Where runs fail the model stays in doubt, and that would outweigh any penalty.
        may_crash = self._log_success(values) < CRASH_AVERSION * math.log(0.5)
        merit = merit.nan_to_num(-1e200, neginf=-1e200).masked_fill(may_crash, -1e300)
        for rivals, own in zip(values.split(RIVALS), merit.split(RIVALS), strict=True):
            is_new = self._gaps(rivals, pending) >= SAME_POINT
            best = rivals[own.masked_fill(~is_new, -torch.inf).argmax()][None]
            if not is_new.any():
                best = self.space.design(torch.cat([self.tried, pending]).cpu(), 1).to(best)
            pending = torch.cat([pending, best])
        return pending[len(pending) - count :]

    def _pool(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return weighted runs near the failures: their points, normal scores and weights.

        Each corner's risk is wanted to the same relative error, unless it is small beside the
        whole. With many corners, each part is taken at only some of them.
        """
        pool, columns = self._parts(), self.space.columns
        if columns.corners is None:
            return pool.values, pool.scores(), pool.weights_or_ones()
        count, turns = columns.corner_count, min(columns.corner_count, CORNERS_FOR_A_PART)
        firsts = (self.random.uniform(POOL, 1) * count).long()
        corners = (firsts + torch.arange(turns, device=firsts.device)) % count
        risks = pool.values.new_tensor(self.corner_risks).clamp_min(SMALL_CORNER * self.risk)
        weights = pool.weights_or_ones()[:, None] / risks[corners]
        values = columns.at(pool.values[:, None], corners).flatten(0, 1)
        return values, pool.scores().repeat_interleave(turns, 0), weights.flatten()

    def _parts(self) -> PointBlock:
        """Return weighted parts of all the watched designs. Each design's doubt counts alike."""
        parts = []
        for integrator in self.watched:
            block = integrator.points.block(0, POOL // len(self.watched))
            weights = block.weights_or_ones()
            if self.watched[1:]:
                failing = integrator.probability(block.values)
                weights = weights / (weights @ (failing * (1 - failing)) / len(weights) + self.risk)
            parts.append((integrator.problem.as_given(block.values), block.scores(), weights))
        return PointBlock(*map(torch.cat, zip(*parts, strict=True)))

    def _failure(self, values: Tensor) -> FailureProbability:
        """Return the probability that each of these runs fails, at its own corner."""
        problem = self.integrator.problem
        failure = problem.at(()).failure if problem.corners else self.integrator.failure
        return failure(problem.model.transform_inputs(values))

    def _log_doubt_if_noisy(self, values: Tensor, weights: Tensor) -> Tensor | None:
        """Return log M(1 − M) at the points, if most of that variance is noise."""
        if self.integrator.failure.noise(SYSTEM).treatment != "counted" or self._repeats == "alike":
            return None
        failure = self._failure(values)
        variance = failure.system * (1 - failure.system)
        is_noisy = weights @ failure.aleatory[SYSTEM_ROW] > MOSTLY_NOISE * (weights @ variance)
        return variance.clamp_min(1e-300).log() if is_noisy else None

    def _amid_noise(
        self, values: Tensor, weights: Tensor, log_doubt: Tensor, pending: Tensor, count: int
    ) -> Tensor:
        """Choose between new points and repeats, by the doubt about the risk that each removes."""
        at, log_shares = self._resample(weights.log() + log_doubt, INTEGRATION_POINTS)
        specs, own = self.integrator.problem.event.specs, (log_shares - log_doubt[at]).softmax(0)
        function = NoisySUR(self.model, specs, values[at], weights=own)
        fresh = self._allowed(values[at[self.random.uniform(len(at)).argsort()[:CANDIDATES]]])
        earlier = self.tried.unique(dim=0)
        earlier = earlier[(self.space.nearest(earlier) == earlier).all(-1)]
        nearest = earlier[self._distances(earlier, fresh).argsort()[: CANDIDATES // 2]]
        candidates = torch.cat([fresh, nearest])
        is_repeat = torch.arange(len(candidates), device=fresh.device) >= len(fresh)
        log_odds = self._log_success(candidates) + is_repeat * math.log(FOR_A_REPEAT)
        for _ in range(count):
            function.set_X_pending(pending if len(pending) else None)
            merit = function(candidates[:, None]).nan_to_num(-1e300)
            merit = (1e-12 - (merit.min() - merit).expm1()).log() + log_odds
            known = torch.cat([self.tried, pending])
            is_test_asked = len(known) - len(known.unique(dim=0)) >= self._test_size
            if self._repeats == "untested" and is_test_asked:
                merit = merit.masked_fill(self._gaps(candidates, pending) < SAME_POINT, -torch.inf)
            pending = torch.cat([pending, candidates[merit.argmax()][None]])
        return pending[len(pending) - count :]

    @cached_property
    def _repeats(self) -> str:
        """Whether the repeats so far "differ", are "alike", or leave the simulator "untested".

        If they are alike, what the model takes for noise is fine detail, which no repeat shows.
        """
        runs = self.integrator.problem.model.runs
        assert runs is not None
        points = len(runs.X.unique(dim=0))
        if len(torch.cat([runs.X, runs.Y.nan_to_num()], -1).unique(dim=0)) > points:
            return "differ"
        return "alike" if len(runs.X) - points >= self._test_size else "untested"

    @cached_property
    def _test_size(self) -> int:
        """How many repeats it takes to show that a simulator has no noise."""
        Y = self.model.train_Y
        return SAME_FLAGS if ((Y.amin(0) == Y) | (Y.amax(0) == Y)).all() else 1

    def _resample(self, log_weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Draw points in proportion to their weights: return each once, and its log count."""
        marks = (torch.arange(count, device=log_weights.device) + self.random.uniform(1)) / count
        drawn = torch.searchsorted(log_weights.softmax(0).cumsum(0)[:-1], marks)
        at, counts = drawn.unique(return_counts=True)
        return at, counts.double().log()

    @cached_property
    def _steered(self) -> list[int]:
        """The inputs that matter. Any others only follow their laws, so that the runs test them."""
        return steered_inputs(self.integrator.problem)

    def _radius(self) -> float:
        return float(stats.chi.isf(NEGLECTED * max(self.risk, 1e-15), len(self._steered)))

    def _plausible(self) -> Tensor:
        """Return points that fill the ball of normal scores in which failures could matter."""
        scores = self.random.normal(BALL_POINTS, len(self.integrator.problem.inputs.names))
        directions = scores[:, self._steered]
        radii = self._radius() * self.random.uniform(BALL_POINTS, 1) ** (1 / len(self._steered))
        scores[:, self._steered] = directions / directions.norm(dim=-1, keepdim=True) * radii
        problem = self.integrator.problem
        return self.space.columns.in_turn(problem.as_given(problem.inputs.from_normal(scores)))

    def _allowed(self, values: Tensor) -> Tensor:
        """Move points within the bounds. One that lands on a run at their end goes anywhere."""
        (low, high), count = self.space.bounds.to(values.device), len(self.space.roles)
        inside = torch.lerp(low, high, self.random.uniform(len(values), count))
        inside = self.space.nearest(torch.cat([inside, values[:, count:]], -1))
        clamped = self.space.nearest(values)
        stuck = ((clamped[:, :count] == low) | (clamped[:, :count] == high)).all(-1)
        stuck &= self._gaps(clamped, clamped[:0]) < SAME_POINT
        return torch.where(stuck[:, None], inside, clamped)

    def _distances(self, values: Tensor, others: Tensor) -> Tensor:
        """Return each point's distance to the nearest of `others`, in stds of the runs.

        Two levels of a category are as far apart as two usual values of another input.
        """
        categories = self.model.categories
        centre, spread = mean_and_std(categories(self.tried))
        spread = spread.where(spread > 0, centre.abs().clamp_min(1e-100))
        spread[categories.columns] = 1
        idle = [
            x
            for at, x in enumerate(self.integrator.problem.inputs.names)
            if at not in self._steered
        ]
        spread[[at for at, name in enumerate(self.space.roles) if name in idle]] /= IDLE_WEIGHT
        left, right = ((categories(x) - centre) / spread for x in (values, others))
        return torch.cdist(left, right, compute_mode="donot_use_mm_for_euclid_dist").amin(1)

    def _gaps(self, values: Tensor, pending: Tensor) -> Tensor:
        return self._distances(values, torch.cat([self.tried, pending]))

    def _log_success(self, values: Tensor) -> Tensor:
        if self.crashes is None:
            return torch.zeros_like(values[:, 0])
        away = -(-(self._distances(values, self.crashes.runs) / NEAR_A_CRASH).square()).expm1()
        return (
            (away * (1 - self.crashes.probability(values)) ** CRASH_AVERSION)
            .clamp_min(1e-100)
            .log()
        )
