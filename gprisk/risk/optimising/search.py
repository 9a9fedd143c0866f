"""The search for the best design by its margins: from several starts, and then with more parts.

A small risk needs importance sampling, but where the failures lie depends on the design. So the
first descents use a wide law. Then the search for rare failures is run at the design that was
found, its proposal joins the earlier ones, and the descent goes on, until that changes little.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import special

from gprisk.risk.optimising.constraints import Constraints, CountedConstraints
from gprisk.risk.optimising.descent import Descent
from gprisk.risk.optimising.designs import Designs
from gprisk.risk.optimising.margins import Parts
from gprisk.risk.optimising.starts import Survey
from gprisk.risk.rare.proposal import Levels, Proposal
from gprisk.risk.rare.search import find_proposal
from gprisk.risk.rare.steering import over_inputs, steered_inputs
from gprisk.risk.sampling.integrator import Integrator
from gprisk.risk.sampling.points.blocks import WeightedPoints

COMMON = 0.05
"""Plain points serve for a risk of at least this."""

FIRST_LEVEL, LEAST_LEVEL, MOST_LEVEL = 0.01, 1e-12, 0.99
"""The search for the least risk starts at the first, and keeps between the others."""

MOST_ROUNDS = 5
SETTLED, HOLDS = 0.3, -0.05
"""In probits: a round whose parts and whose move change the constraints by less than the first is
the last. A constraint counts as met down to the second."""

SAME_DESIGN, ROUGH_TOLERANCE = 0.1, 3e-3
"""Rough descents end at steps of the second share of the box, and count as one within the first."""


class Effort(NamedTuple):
    """How thorough a search is."""

    surveyed: int  # designs
    starts: int
    finalists: int  # the ends of rough descents that are refined
    rough_parts: int
    parts: int
    tolerance: float  # of a refined design, as a share of the box


THOROUGH, QUICK = Effort(512, 6, 3, 256, 4096, 2e-5), Effort(128, 3, 1, 128, 512, 2e-4)


class Found(NamedTuple):
    """Where a descent ended, with its constraints and the proposal of their parts, if any."""

    design: np.ndarray
    constraints: Constraints
    proposal: Proposal | None

    @property
    def cost(self) -> float:
        return self.constraints.designs.box.cost(self.design)

    @property
    def risk(self) -> float:
        return self.constraints.risk(self.design)

    @property
    def slack(self) -> float:
        """The lowest constraint's value."""
        return float(self.constraints.values(self.design).min())

    @property
    def is_feasible(self) -> bool:
        """Whether it meets the constraints, or lies within a descent's tolerance of them."""
        if self.slack >= HOLDS:
            return True
        sizes = np.linalg.norm(self.constraints.slopes(self.design), axis=-1)
        return bool((self.constraints.values(self.design) >= HOLDS - sizes * 3e-4).all())


@dataclass(frozen=True)
class Search:
    """Finds designs by their margins alone. `verifying` corrects them by their risk."""

    designs: Designs
    effort: Effort
    seed: int

    def cheapest(self, level: float, caution: float, known: Found | None = None) -> Found:
        """Return the cheapest design whose risk is at most `level`, or else one that comes near.

        The search also starts from a `known` design, and inherits its proposal.
        """

        def rank(found: Found) -> tuple[bool, float]:
            return (False, found.cost) if found.is_feasible else (True, -found.slack)

        proposal = known.proposal if known else None
        ends = [
            Found(descent.cheapest(), descent.constraints, proposal)
            for descent in self._rough_descents(level, caution, known)
        ]
        return min((self.refined(x, level) for x in self._finalists(ends, rank)), key=rank)

    def refined(self, found: Found, level: float) -> Found:
        """Return the cheapest design near one that was found, on parts that suit it."""
        for _ in range(MOST_ROUNDS):
            proposal = self._aimed(found, level)
            start = self.on_parts(found, level, proposal)
            change, found = abs(start.slack - found.slack), self.descended(start)
            slope = found.constraints.slopes(found.design)[0]
            change += np.abs(slope * (found.design - start.design)).sum() / 2
            if proposal is None or change < SETTLED:
                break
        return found

    def descended(self, found: Found, offsets: np.ndarray | float = 0.0) -> Found:
        descent = Descent(found.constraints, found.design, self.effort.tolerance)
        return found._replace(design=descent.cheapest(offsets))

    def safest(self, caution: float, known: Found | None = None) -> Found:
        """Return the design with the least risk.

        Raising the margins' quantile at a design's own risk lowers that risk. Where that quantile
        can rise no more, the risk is the least.
        """
        level, proposal = (
            (known.constraints.level, known.proposal) if known else (FIRST_LEVEL, None)
        )
        ends = [
            Found(descent.safest(), descent.constraints, proposal)
            for descent in self._rough_descents(level, caution, known)
        ]
        finalists = self._finalists(ends, lambda found: (False, -found.slack))
        refined = (self._made_safer(found) for found in finalists)
        return min(refined, key=lambda x: (max(x.risk, LEAST_LEVEL), -x.slack))

    def on_parts(self, found: Found, level: float, proposal: Proposal | None) -> Found:
        """Return the same design, with constraints on the full number of parts."""
        parts, caution = self._parts(level, proposal, self.effort.parts), found.constraints.caution
        return Found(found.design, self._constraints(parts, level, caution, found.design), proposal)

    def integrator(self, found: Found) -> Integrator:
        """Return the integrator of a design's risk, on points like those of its constraints."""
        integrator = self._integrator(found.constraints.level, found.proposal)
        return replace(integrator, problem=self.designs.at(found.design))

    @cached_property
    def survey(self) -> Survey:
        return Survey(self.designs, self.effort.surveyed, self.seed)

    def _made_safer(self, found: Found) -> Found:
        for lap in range(MOST_ROUNDS):
            before, proposal = found.constraints.level, self._aimed(found, found.risk)
            level = self.on_parts(found, min(before, found.risk or before), proposal).risk
            level = min(max(level, LEAST_LEVEL), MOST_LEVEL)
            found = self.on_parts(found, level, proposal)
            descent = Descent(found.constraints, found.design, 10 * self.effort.tolerance)
            found = found._replace(design=descent.safest())
            if (lap and level == before) or abs(found.slack) < SETTLED / 3:
                break
        return found

    def _rough_descents(self, level: float, caution: float, known: Found | None) -> list[Descent]:
        parts = self._parts(level, known.proposal if known else None, self.effort.rough_parts)
        starts = self.survey.starts(level, caution, self.effort.starts - bool(known))
        return [
            Descent(self._constraints(parts, level, caution, start), start, ROUGH_TOLERANCE)
            for start in [*([known.design] if known else []), *starts]
        ]

    def _finalists(
        self, ends: Sequence[Found], rank: Callable[[Found], tuple[bool, float]]
    ) -> list[Found]:
        """Return the best ends that lie apart from each other."""
        kept: list[Found] = []
        for end in sorted(ends, key=rank):
            if all(np.abs(end.design - other.design).max() > SAME_DESIGN for other in kept):
                kept.append(end)
        return kept[: self.effort.finalists]

    def _constraints(
        self, parts: Parts, level: float, caution: float, anchor: np.ndarray
    ) -> Constraints:
        kind = CountedConstraints if self.survey.is_stepped else Constraints
        return kind(self.designs, parts, level, caution, anchor)

    @torch.no_grad()
    def _aimed(self, found: Found, level: float) -> Proposal | None:
        """Return a design's proposal, joined with one for its own failures if the level is rare."""
        problem = self.designs.at(found.design)
        if level >= COMMON or not problem.varies:
            return found.proposal
        own = find_proposal(over_inputs(problem, steered_inputs(problem)), self.seed).proposal
        if own is None or found.proposal is None:
            return own or found.proposal
        return Proposal.joined([found.proposal, own], [1, 1.5])

    def _parts(self, level: float, proposal: Proposal | None, count: int) -> Parts:
        return Parts.of(self._integrator(level, proposal, replicates=1), count, level)

    def _integrator(self, level: float, proposal: Proposal | None, **options: int) -> Integrator:
        """Return that of the middle design. Without a proposal, a rare level gets a wide law."""
        problem = self.designs.problem
        plain, steered = Integrator.plain(problem, self.seed), steered_inputs(problem)
        if level >= COMMON or not problem.varies:
            return plain
        if proposal is None:
            origin = torch.zeros(1, len(steered), dtype=torch.float64, device=problem.device)
            std = origin.new_tensor([(1 + special.ndtri(level) ** 2 / len(steered)) ** 0.5])
            levels = Levels.of(over_inputs(problem, steered).inputs, problem.device)
            proposal = Proposal.around(origin, std, torch.ones_like(std), levels)
        points = WeightedPoints(problem.inputs, proposal, steered, self.seed, **options)
        return replace(plain, points=points)
