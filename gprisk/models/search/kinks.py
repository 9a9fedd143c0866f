"""The search for a kink: a value of the output at which its slope changes.

A scan under the reference kernels tries knots and ratios of the slopes. Only where one of them
explains the runs much better do candidates with a kink join the fit.
"""

from functools import reduce
from operator import add
from typing import NamedTuple

import torch
from torch import Tensor

from gprisk.models.core.parameters import FAMILY, KINKED, RANK, SIDE
from gprisk.models.search.candidates import Candidates
from gprisk.models.search.choices import Choices
from gprisk.models.search.descent import descend
from gprisk.models.search.objective import Objective
from gprisk.models.search.references import References
from gprisk.models.search.structure import NEAR, directed, has_few_ties, usual_families, with_family
from gprisk.numerics.devices import tile_size

LEAST_RUNS = 12
KNOTS, LOG_RATIOS = 96, (-5, -3.5, -2.5, -1.8, -1.2, -0.7, -0.3, 0.3, 0.7, 1.2, 1.8, 2.5, 3.5, 5)

LEAST_GAIN = 12.0
"""A kink is pursued if it lowers the reference criterion by this much, which is about its price."""

CLEAR_GAIN = 48.0
"""Noise gains less than this by chance. A kink that does too gets other kernels and directions only
if it is ahead without them."""

MANY_RUNS, CLEAR_SHARE = 400, 0.5
"""Among more runs than the first, a kink that gains less than the second for each run hardly
changes the kernel. It gets one start, since each costs n³."""


class Scan(NamedTuple):
    """The best kink of each problem under the reference kernels."""

    gain: Tensor  # problems: by how much it lowers the criterion
    kink: Tensor  # problems x 2: its knot and the log of its ratio
    settings: Tensor  # problems x 2: those of the reference that it suits best


def kinked_forms(objective: Objective, found: Candidates, choices: Choices) -> Candidates | None:
    """Return candidates with a kink, or None if no problem has one. `found` holds the others."""
    transform = objective.layout.transform  # a kink would take the place of one that was asked for
    is_asked = choices.response == "piecewise" and transform in ("auto", "none")
    is_allowed = choices.response == "auto" and transform == "auto"
    if not (is_asked or is_allowed) or objective.runs < LEAST_RUNS:
        return None
    size = max(tile_size(objective.points.device) // objective.runs**2, 1)
    chunks = zip(objective.points.split(size), objective.targets.split(size), strict=True)
    best = Scan(*map(torch.cat, zip(*(scan(*chunk) for chunk in chunks), strict=True)))
    wanted = (best.gain[:, None] > LEAST_GAIN) | is_asked
    wanted &= has_few_ties(objective, 1) & has_few_ties(objective, -1)
    if not wanted.any():
        return None
    is_slight = not is_asked and bool((best.gain < CLEAR_SHARE * objective.runs).all())
    if objective.runs > MANY_RUNS and is_slight:
        return descend(objective, _under_own_kernel(objective, found.best(), best).where(wanted))
    families = usual_families(choices)
    starts = reduce(add, (_start(objective, found.best(), best, code) for code in families))
    kinked = descend(objective, starts.where(wanted))
    leader = kinked.best()
    others = [
        with_family(objective, leader, code).where(leader.forms[..., FAMILY] != code)
        for code in choices.families
    ]
    if objective.layout.rank:
        others += directed(objective, leader, families[1])
    slack = 3 * NEAR * (best.gain[:, None] > CLEAR_GAIN)
    is_near = (leader.score < found.best().score + slack) | is_asked
    return kinked + descend(objective, reduce(add, others).where(is_near))


def scan(points: Tensor, targets: Tensor) -> Scan:
    """Try sharp kinks on `problems x n` standardised targets, at `problems x n x D` runs.

    The warped targets are y + (ratio − 1)·max(y − knot, 0), so S is a quadratic in the ratio.
    """
    references, runs = References.at(points), targets.shape[-1]
    angles = torch.linspace(0, torch.pi, KNOTS + 2).to(targets)[1:-1]
    levels = (0.25 + (runs - 1.5) * (1 - angles.cos()) / 2) / (runs - 1)  # densest in the tails
    knots, y = targets.quantile(levels, -1).mT, targets[:, None]
    excess, log_ratios = (y - knots[..., None]).relu(), targets.new_tensor(LOG_RATIOS)
    plain, cross, own = (
        references.product(*pair)[..., None] for pair in ((y, y), (y, excess), (excess, excess))
    )
    added, share = log_ratios.expm1(), (excess > 0).double().mean(-1)[:, None, :, None]
    criteria = references.criterion(plain + 2 * added * cross + added.square() * own)
    least, at = (criteria - 2 * references.dof * share * log_ratios).flatten(1).min(-1)
    reference, knot, ratio = torch.unravel_index(at, criteria.shape[1:])
    return Scan(
        references.criterion(plain).flatten(1).amin(-1) - least,
        torch.stack([knots.gather(1, knot[:, None])[:, 0], log_ratios[ratio]], -1),
        references.settings[reference],
    )


def _start(objective: Objective, like: Candidates, best: Scan, family: int) -> Candidates:
    start = like.altered(SIDE, KINKED).altered(RANK, 0).altered(FAMILY, family)
    values = objective.layout.values(
        start.raw[:, 0].copy_(objective.priors(start.raw.shape[-1])[0])
    )
    values["kink"][:, :2] = best.kink
    values["log_length"].copy_(best.settings[:, :1])
    if objective.layout.noise == "fitted":
        values["log_noise"].copy_(best.settings[:, 1])
    return start


def _under_own_kernel(objective: Objective, like: Candidates, best: Scan) -> Candidates:
    """Return a start that is `like`, but has the scan's kink in the place of any warp."""
    start, usual = like.altered(SIDE, KINKED), objective.priors(like.raw.shape[-1])[0]
    values = objective.layout.values(start.raw[:, 0])
    values["warp"].copy_(objective.layout.values(usual)["warp"])
    values["kink"][:, :2] = best.kink
    return start
