"""Correcting a design that was found by its margins, until its own risk just meets the target.

Margins only approximate the distribution of the risk: they leave out Student tails, dependence,
measured laws and the sampling error. So each design is integrated as `failure_risk` would, and each
constraint is offset by what that shows. Only a design that has passed this test is called feasible.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gprisk.risk.optimising.constraints import STEP
from gprisk.risk.optimising.descent import cost_slope
from gprisk.risk.optimising.designs import Designs
from gprisk.risk.optimising.search import Found, Search
from gprisk.risk.sampling.distribution import RiskDistribution
from gprisk.risk.sampling.integrator import PILOT, Integrator
from gprisk.risk.sampling.policy import Sampling, integrate
from gprisk.risk.sampling.tally import Tally

MOST_ROUNDS = 10

NEARBY = 0.15
"""A design whose risk is within so many probits of the target lends its points to the next one."""

MOST_MOVE, LEAST_SLOPE = 1.0, 0.2
"""A correction is of at most so many probits. Each moves a constraint by at least the second."""

NO_SAVING = 2e-4
"""Correcting ends once it could save less than this share of the cost."""

MOST_HALVINGS, FAR = 32, 5
"""Bisection follows if the corrections end so many times too far below the target."""


def sampling_of(designs: Designs, seed: int, samples: int | None, **options: Any) -> Sampling:
    """Return the sampling of a design's risk. If no input varies, more points would add nothing."""
    if designs.problem.varies:
        return Sampling(seed, "auto", samples, **options)
    return Sampling(seed, "plain", samples or PILOT, **options)


class Verified(NamedTuple):
    """A design with the integral of its risk. `risks` holds each row's quantile."""

    found: Found
    integrator: Integrator
    tally: Tally
    risks: np.ndarray


@dataclass(frozen=True)
class Verifier:
    """A risk is close enough once it lies below the target by at most the share `closeness`."""

    search: Search
    sampling: Sampling
    closeness: float

    def verified(self, found: Found, like: Verified | None = None) -> Verified:
        """Integrate a design's risk; on the same points as another's, if it is `like` that one."""
        designs = self.search.designs
        problem = designs.at(found.design)
        if like is None:
            integrator, tally = integrate(problem, self.sampling)
        else:
            integrator = replace(like.integrator, problem=problem)
            tally = integrator.tally(range(like.tally.points), None, self.sampling.workers)
        rows, confidence = integrator.rows(tally), designs.goal.confidence
        each = (RiskDistribution(rows[name], problem.device) for name in designs.rows)
        return Verified(found, integrator, tally, np.array([x.quantile(confidence) for x in each]))

    def corrected(self, found: Found, target: float) -> Verified | None:
        """Return the cheapest design near this one that meets the `target`, if one is found."""
        best: Verified | None = None
        failing: list[Found] = []
        now, gains = self.verified(found), np.ones(len(self.search.designs.rows))
        offsets, before = 0 * gains, 0 * gains
        for lap in range(MOST_ROUNDS):
            is_feasible = now.risks.max() <= target
            if is_feasible and (best is None or found.cost < best.found.cost):
                best = now
            failing += [] if is_feasible else [found]
            # While no design has passed, the aim falls ever further below the target.
            aim = target * (1 - self.closeness / 2) ** (1 if best else 2 ** max(lap - 2, 0))
            excess = special.ndtri(now.risks.clip(1e-300, 1 - 1e-12)) - special.ndtri(aim)
            gains *= np.where(excess * before < 0, 0.6, np.where(excess * before > 0, 1.3, 1))
            offsets, before = self._offsets(found, gains * excess, offsets), excess
            is_close = (now.risks >= target * (1 - self.closeness)) | (excess < -MOST_MOVE)
            if is_feasible and is_close.all() and excess.max() > -MOST_MOVE:
                break
            moved = self.search.descended(found, offsets[found.constraints.rows])
            if best and moved.cost >= best.found.cost - NO_SAVING * abs(best.found.cost):
                break
            if not best and np.array_equal(moved.design, found.design) and lap > 2:
                break
            found = moved
            now = self.verified(found, now if abs(excess.max()) < NEARBY else None)
        if best is None or best.risks.max() >= target * (1 - FAR * self.closeness):
            return best
        cheaper = [x for x in failing if x.cost < best.found.cost] or [_downhill(best.found)]
        return self._bisected(best, max(cheaper, key=lambda x: x.cost), target)

    def _bisected(self, best: Verified, failing: Found, target: float) -> Verified:
        """Return the last design that passes on the line from the `best` one to a `failing` one.

        This needs no slope, so it serves where the risk jumps, or is far steeper than the margins.
        """
        for _ in range(MOST_HALVINGS):
            is_close = best.risks.max() >= target * (1 - self.closeness)
            if is_close or best.found.cost - failing.cost <= NO_SAVING * abs(best.found.cost):
                break
            middle = self.verified(
                failing._replace(design=(best.found.design + failing.design) / 2)
            )
            if middle.risks.max() > target:
                failing = middle.found
            elif middle.found.cost < best.found.cost:
                best = middle
            else:
                break
        return best

    def _offsets(self, found: Found, excess: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return what each row's constraint must reach, for its risk to fall by `excess` probits.

        A row that has plenty to spare, by its margin as well, keeps its offset.
        """
        constraints, moves = found.constraints, excess.clip(-MOST_MOVE, MOST_MOVE)
        probit, count = special.ndtri(constraints.level), len(excess)
        below, values, above = (
            constraints.values(found.design, [float(special.ndtr(probit + step))] * count)
            for step in (-0.3, 0, 0.3)
        )
        slopes = ((above - below) / 0.6).clip(LEAST_SLOPE)
        is_idle = (excess < -MOST_MOVE) & (values - offsets > slopes * MOST_MOVE)
        return np.where(is_idle, offsets, values + slopes * moves)


def _downhill(found: Found) -> Found:
    """Return a design that is cheaper by a step too short for a descent to resolve."""
    slope = cost_slope(found.constraints.designs.box, found.design)
    step = STEP * slope / (np.abs(slope).max() or 1)
    return found._replace(design=(found.design - step).clip(0, 1))
