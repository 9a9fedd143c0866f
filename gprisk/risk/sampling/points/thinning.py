"""Skipping most of the plain points that lie far from every limit, without bias.

A sketch, which is cheap however many runs there are, is fitted to the model's distance from each
limit. A point that it puts near a limit, or past one, goes to the model. Any other goes there with
a probability q(x) > 0, and then has the weight 1/q. So every sum over the points is unbiased
however poor the sketch is (Horvitz and Thompson 1952), and the variance that the skipping adds is
estimated from the same points.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gprisk.inputs.joint import roles_of
from gprisk.inputs.margins import Margin, normal_from_uniform
from gprisk.models.predictive.exceedances import screening
from gprisk.numerics.random_stream import RandomStream
from gprisk.numerics.sobol import BITS, uniform_from_digits
from gprisk.risk.events.probability import SystemFailure
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.sampling.points.blocks import PlainPoints
from gprisk.risk.sampling.points.sketches import Network, Quadratics, Sketch, spread
from gprisk.risk.sampling.sweep import block_size

PILOT, NETWORK_PILOT = 2048, 8192
"""Quadratics are fitted to the first number of points, and a network to the second. Either is
checked on the first number of others."""

SPARE = 1e-20, 1e-3
"""A point whose M lies between these is too doubtful for a screen, but hardly adds to the sums. A
network is tried if quadratics keep so many such points that it would pay."""

NETWORK_COST, TRAINING_COST = 15, 2**26
"""What a network costs at a point, and what its training does, in values of a kernel."""

LEAST_WEIGHT, MOST_WEIGHT = 3.0, 32.0
"""Far from the limits, one point in so many goes to the model. The first is the least that pays."""

ONE_UNSEEN = 0.05
"""A failure that no pilot point showed may lie among the skipped points. So the weights are kept so
low that one such failure has at most this share of the variance of the expected count."""

WIDENING = 3.0
"""A sketch is fitted to points whose squared normal scores sum to so much more than usual,
since their errors matter most in the tails."""

CAUTION = 2.0
"""A sketch is fitted to the distance from a limit, less so many predictive scales."""

ADDED_VARIANCE = 0.001
"""The variance that thinning may add at the pilot points, as a share of that of independent points.
It is so small because the error of Sobol points is itself far below that of independent ones.
It holds if M is 0 or 1 at most points: see `_allowed_variance`."""

SLIGHT_ROW = 0.03
"""A row that hardly fails may still gain this share of the most variance that any row may."""

ENLARGEMENTS = tuple(2 ** (step / 2) for step in range(8))
"""The factors on a sketch's errors that are tried, until the added variance is small."""

MOST_KEPT = 0.5
"""Thinning does not pay if it keeps more than this share of the points."""

MOST_INPUTS = 32
"""The pilot points are too few for a quadratic in more inputs."""

GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Thinning:
    """The choice among some plain points. It depends on a point and its number alone."""

    points: PlainPoints
    reach: Tensor  # D x 1: see `_scores`
    sketch: Sketch
    enlargement: float  # of its errors
    offset: float  # of the numbers that q is compared with
    most_weight: float  # 1/q far from every limit
    kept: float = 1.0  # the share of the points that it is expected to keep

    @classmethod
    def planned(
        cls,
        problem: RiskProblem,
        failure: SystemFailure,
        points: PlainPoints,
        count: int,
        rows: slice,
        seed: int,
    ) -> "Thinning | None":
        """Return the thinning for a sweep of `count` points, or None if it would not pay.

        Each of these `rows` must have so many failures that one which is skipped does not matter.
        """
        if len(points.inputs.names) > MOST_INPUTS:
            return None
        failing = failure(problem.model_points(points.block(0, PILOT).values)).probability
        expected = count * float(failing[rows].mean(-1).min())
        most_weight = min((ONE_UNSEEN * expected) ** 0.5, MOST_WEIGHT)
        if not most_weight >= LEAST_WEIGHT:
            return None
        reach, random = _reach(points), RandomStream(seed, "thinning", problem.device)
        scores, allowed = _scores(points.sobol.digits(0, PILOT), reach), _allowed_variance(failing)
        offset = float(random.uniform(1))

        def pilot(size: int) -> tuple[Tensor, Tensor]:
            wide = _widened(points.sobol.block(size, size))
            values = points.inputs.from_uniform(uniform_from_digits(wide))
            return _scores(wide, reach), _distances(failure, problem.model_points(values))

        def by(sketch: Sketch) -> Thinning:
            """Return the thinning that adds little variance. If there is none, it keeps all."""
            for factor in ENLARGEMENTS:
                found = cls(points, reach, sketch, factor, offset, most_weight)
                chances = found._chances(scores).double()
                if ((failing.square() * (1 / chances - 1)).mean(-1) <= allowed).all():
                    return replace(found, kept=float(chances.mean()))
            return found

        found = by(Quadratics.fitted(*pilot(PILOT)))
        chances = found._chances(scores) if found.kept < 1 else 1.0
        is_spare = (failing.amax(0) > SPARE[0]) & (failing.amax(0) < SPARE[1])
        if _pays_to_train(problem, count, float((is_spare * (chances - 1 / most_weight)).mean())):
            trained = by(Network.fitted(*pilot(NETWORK_PILOT), random))
            found = min(found, trained, key=lambda x: x.kept)
        return found if found.kept <= MOST_KEPT else None

    def block(self, start: int, count: int) -> tuple[Tensor, Tensor]:
        """Return those of `count` points that are kept, `k x D`, and their weights, `k`."""
        size = block_size(self.reach.device, self.sketch.width)
        tiles = (
            self._kept(at, min(size, start + count - at))
            for at in range(start, start + count, size)
        )
        digits, chances = (torch.cat(parts, -1) for parts in zip(*tiles, strict=True))
        return self.points.inputs.from_uniform(uniform_from_digits(digits)), 1 / chances.double()

    def _kept(self, start: int, count: int) -> tuple[Tensor, Tensor]:
        """Return the digits, `D x k`, and the q, `k`, of those of these points that are kept."""
        digits = self.points.sobol.digits(start, count)
        chances = self._chances(_scores(digits, self.reach))
        numbers = torch.arange(start, start + count, dtype=torch.float64, device=digits.device)
        # Multiples of the golden ratio are more even than random numbers, so they add less error.
        at = (numbers.mul_(GOLDEN_RATIO).add_(self.offset).frac_() < chances).nonzero()[:, 0]
        return digits.index_select(1, at), chances[at]

    def _chances(self, scores: Tensor) -> Tensor:
        """Return q, `m`. It is 1 within one error of a limit, and then falls as a fourth power."""
        distances = self.sketch(scores).amin(0).div_(spread(scores).mul_(self.enlargement))
        weights = distances.clamp_min_(1).square_().square_()
        return weights.clamp_max_(self.most_weight).reciprocal_()


def point_cost(problem: RiskProblem) -> int:
    """Return the values of a kernel that the full model needs for one point."""
    runs = problem.model.runs
    return (
        0 if runs is None else len(runs.X) * problem.model.components * len(problem.failure.outputs)
    )


def _allowed_variance(failing: Tensor) -> Tensor:
    """Return the variance that thinning may add to each row, given its M at `rows x m` points.

    The sharpness Var(M)/(p(1 − p)) is 1 for an indicator, and small for a model in doubt. That
    model's M is smooth, and Sobol points integrate it far better, so less may be added.
    """
    means, variances = failing.mean(-1), failing.var(-1, correction=0)
    sharpness = variances / (means * (1 - means)).clamp_min(1e-300)
    own = variances * sharpness.square()
    return ADDED_VARIANCE * own.clamp_min(SLIGHT_ROW * own.max())


def _pays_to_train(problem: RiskProblem, count: int, spare: float) -> bool:
    """Whether a network would pay, if it spared the model this share of `count` points."""
    assert problem.model.runs is not None
    runs = len(problem.model.runs.X)
    cost = point_cost(problem) * screening.cost(runs) / runs
    return count * (spare * cost - NETWORK_COST) > TRAINING_COST + NETWORK_PILOT * cost


def _widened(uniforms: Tensor) -> Tensor:
    """Move `m x D` uniform numbers outwards, and return them as Sobol digits, `D x m`."""
    scores = normal_from_uniform(uniforms.mT) * (1 + WIDENING / uniforms.shape[-1]) ** 0.5
    return (torch.special.ndtr(scores.clamp(-5, 5)) * 2**BITS).int()


def _reach(points: PlainPoints) -> Tensor:
    """Return for each input how far into erfinv its scores go, `D x 1`.

    A response is smoother in a uniform input than in its normal score, so that one stays where
    erfinv is nearly straight.
    """
    inputs = points.inputs
    margins = (role.margin for role in roles_of(inputs).values())
    is_uniform = [isinstance(x, Margin) and x.family == "uniform" for x in margins]
    each = [0.1 if own and inputs.correlation is None else 1 - 2**-22 for own in is_uniform]
    return torch.tensor(each, dtype=torch.float32, device=points.sobol.device)[:, None]


def _scores(digits: Tensor, reach: Tensor) -> Tensor:
    """Map Sobol digits, `D x m`, to scores of about unit variance above a row of ones."""
    scores = reach.new_ones(len(digits) + 1, digits.shape[1])
    own = scores[:-1].copy_(digits).mul_(reach * 2.0 ** (1 - BITS)).sub_(reach)
    own.erfinv_().mul_(2**0.5 / reach)
    return scores


def _distances(failure: SystemFailure, pilot: Tensor) -> Tensor:
    """Return the cautious distance from each limit, `K x m`. It is positive on its usual side."""
    found = []
    for output in failure.outputs:
        weights = output.exceedance.weights
        gap, scale = (torch.tensordot(weights, x, 1) for x in output.exceedance.gaps(pilot))
        found.append(gap * gap.median(-1, keepdim=True).values.sign() - CAUTION * scale)
    return torch.cat(found).nan_to_num(0, 0, 0)
