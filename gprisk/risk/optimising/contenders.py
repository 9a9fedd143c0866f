"""The best design for a cautious reader of the model and for a hopeful one, and the gap between.

The true optimum most likely lies between the two. So further runs belong at them, and could save
at most the difference.
"""

from typing import NamedTuple, Self

from scipy import special

from gprisk.risk.optimising.search import LEAST_LEVEL, MOST_LEVEL, Found, Search
from gprisk.risk.optimising.verifying import Verifier
from gprisk.risk.sampling.policy import LAW_DRAWS, Sampling

SURE = 0.95
"""The cautious reader wants at least this confidence, and the hopeful one only 1 minus it."""

LAST_HOPE = -3.5
"""Before no design is taken to be feasible, the model must say so even with this caution."""

NEGLIGIBLE = 1e3 * LEAST_LEVEL
"""No run is worth making to lower a risk below this."""

OF_THE_SPREAD = 0.1
"""If some cost is not positive, a saving is set against at least this share of the costs' range."""

LAW_ROUNDS, LAW_SAMPLES = 2, 2**13
"""With measured inputs, the level is corrected so many times, from risks on so many points."""


class Contenders(NamedTuple):
    """`saving` is the share of the cost that more runs might save, or else of the least risk.

    It is of the risk if the goal has no cost, or if not even the `hopeful` design is feasible. It
    is 1 if only the hopeful design is.
    """

    cautious: Found
    hopeful: Found
    is_feasible: bool  # the cautious design
    saving: float

    @classmethod
    def of(cls, search: Search) -> Self:
        goal = search.designs.goal
        caution, hope = map(float, special.ndtri([max(goal.confidence, SURE), 1 - SURE]))
        if goal.cost is None or goal.max_risk is None:
            return cls._by_risk(search, caution, hope)
        level = goal.max_risk
        cautious = search.cheapest(level, caution)
        for _ in range(LAW_ROUNDS if search.designs.problem.inputs.measured else 0):
            level = _level_for(goal.max_risk, search, cautious)
            cautious = search.cheapest(level, caution, cautious)
        hopeful = search.cheapest(level, hope, cautious)
        if not hopeful.is_feasible:
            hopeful = search.cheapest(level, LAST_HOPE, hopeful)
        if not hopeful.is_feasible:
            return cls._by_risk(search, caution, hope)._replace(is_feasible=False)
        # On the same parts, the sampling error drops out of the difference.
        cautious = search.descended(search.on_parts(cautious, level, hopeful.proposal))
        if not cautious.is_feasible:
            return cls(cautious, hopeful, False, 1.0)
        costs, size = search.survey.costs, abs(cautious.cost)
        if min(costs.min(), hopeful.cost) <= 0:
            size = max(size, OF_THE_SPREAD * (costs.max() - costs.min()))
        return cls(cautious, hopeful, True, max(cautious.cost - hopeful.cost, 0) / (size or 1.0))

    @classmethod
    def _by_risk(cls, search: Search, caution: float, hope: float) -> Self:
        cautious = search.safest(caution)
        hopeful = search.safest(hope, cautious)
        risk = search.on_parts(cautious, hopeful.constraints.level, hopeful.proposal).risk
        saving = 1 - min(hopeful.risk / risk, 1) if cautious.risk > NEGLIGIBLE and risk else 0.0
        target = search.designs.goal.max_risk or 1.0
        if target < 1 and search.designs.problem.inputs.measured:
            target = _level_for(target, search, cautious)
        is_open = hopeful.risk <= target < cautious.risk
        return cls(cautious, hopeful, cautious.risk <= target, 1.0 if is_open else saving)


def _level_for(target: float, search: Search, found: Found) -> float:
    """Return the risk under the measured inputs' predictive laws at which a `target` is met.

    Margins leave out that those laws are uncertain. No run changes that, so both readers allow for
    the factor by which it raises the bound on this design's risk.
    """
    samplings = (Sampling(search.seed, samples=LAW_SAMPLES, law_draws=x) for x in (0, LAW_DRAWS))
    without, with_laws = (Verifier(search, x, 0).verified(found).risks.max() for x in samplings)
    return min(max(float(target * without / (with_laws or 1)), LEAST_LEVEL), MOST_LEVEL)
