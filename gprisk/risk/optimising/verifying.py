"""Correcting a design that was found by its margins, until its own risk just meets the target.

Margins only approximate the distribution of the risk: they leave out Student tails, dependence,
measured laws and the sampling error. So each design is integrated as `failure_risk` would, and each
constraint is offset by what that shows. Only a design that has passed this test is called feasible.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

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
        now, gains = self.verified(found), np.ones(len(self.search.designs.rows))
        offsets, before = 0 * gains, 0 * gains
        for lap in range(MOST_ROUNDS):
            is_feasible = now.risks.max() <= target
            if is_feasible and (best is None or found.cost < best.found.cost):
                best = now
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
