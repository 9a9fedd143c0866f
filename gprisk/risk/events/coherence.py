"""How far the errors of a classifier's boundary move together, and what that does to the risk.

The pointwise law lets every doubtful point fail together, or pass together. A smooth surrogate's
errors are small, so that costs little. A boundary that is known only from labels is doubtful over a
wide band, and its errors on one side cancel those on another, so that law would be twice too wide.

So paths of the boundaries are drawn, and the risk under each is worked out on a pilot sample. Only
the share κ of each point's epistemic variance is then moved with α, where κ is the least for which
the pointwise interval still spans that of the paths. The mean does not depend on κ.
"""

from dataclasses import replace

import torch
from torch import Tensor

from gprisk.numerics.random_stream import RandomStream
from gprisk.risk.events.event import SYSTEM, FailureEvent, Row
from gprisk.risk.events.probability import FailureProbability, OutputFailure, SystemFailure

PATHS, DOUBTFUL_POINTS = 400, 1024

PATH_TAIL, POINTWISE_SCORE = 0.02, 1.645
"""The pointwise 90% interval must span the paths' 96% one. The margin is for a wrong prior."""

COHERENCES = tuple(0.8**power for power in range(14, -11, -1))
"""Those above 1 are for noisy outputs alone. There the doubt between two explanations is a tiny
share of a point's variance, however far it moves the risk."""


@torch.no_grad()
def coherences(failure: SystemFailure, points: Tensor, weights: Tensor, seed: int) -> Tensor | None:
    """Return κ for each row, `rows x 1`, from `m x D` weighted points; or None if all are 1."""
    drawn = [output.exceedance.given_paths(PATHS, seed) for output in failure.outputs]
    if not any(drawn):
        return None
    each = zip(failure.outputs, drawn, strict=True)
    outputs = [replace(x, exceedance=paths, screens=()) if paths else x for x, paths in each]
    bounded = {
        leaf for x, paths in zip(outputs, drawn, strict=True) if paths for leaf in x.limits.leaves
    }
    whole, found = failure(points), []
    for at, (name, row) in enumerate(failure.event.rows.items()):
        own = FailureProbability(*(part[at] for part in whole))
        if bounded.isdisjoint(row.event.leaves):
            found.append(points.new_ones(()))
            continue
        random = RandomStream(seed, "coherence", points.device)
        kept, scale = _doubtful(own, weights, random)
        by_path = _of_row(failure.event, row, outputs, points[kept])
        scores = torch.special.ndtri((random.uniform(PATHS).argsort() + 0.5) / PATHS)
        risks = _failing(by_path, 1.0, scores[:, None]) @ scale
        least = _least(FailureProbability(*(part[kept] for part in own)), scale, risks)
        found.append(least if failure.noise(name).treatment == "counted" else least.clamp_max(1))
    return torch.stack(found)[:, None]


def with_coherence(failure: FailureProbability, coherence: Tensor | float) -> FailureProbability:
    """Treat as noise the part of each point's epistemic variance that cancels over the points."""
    variance = failure.probability * (1 - failure.probability)
    aleatory = variance - coherence * (variance - failure.aleatory)
    return failure._replace(aleatory=aleatory.clamp_min(0))


def _doubtful(
    failure: FailureProbability, weights: Tensor, random: RandomStream
) -> tuple[Tensor, Tensor]:
    """Sample the points by how much they add to the doubt. Return their places and weights."""
    variance = failure.probability * (1 - failure.probability) - failure.aleatory
    doubt = weights * variance.clamp_min(0).sqrt() + 1e-300
    marks = torch.arange(DOUBTFUL_POINTS, device=doubt.device) + random.uniform(1)
    picked = torch.searchsorted(doubt.cumsum(0), marks * doubt.sum() / DOUBTFUL_POINTS)
    picked = picked.clamp_max(len(doubt) - 1)
    return picked, (weights / doubt)[picked] * doubt.sum()


def _of_row(
    event: FailureEvent, row: Row, outputs: list[OutputFailure], points: Tensor
) -> FailureProbability:
    """Return a row's M under each path of the boundaries, `paths x m`."""
    used = [x for x in outputs if not set(x.limits.leaves).isdisjoint(row.event.leaves)]
    alone = SystemFailure(replace(event, rows={SYSTEM: Row(row.event, row.is_bound)}), used)
    return FailureProbability(*(part[..., 0, :] for part in alone(points)))


def _failing(
    failure: FailureProbability, coherence: Tensor | float, score: Tensor | float
) -> Tensor:
    """Return the probability of failing at the tolerance α = Φ(score): see `Histogram`."""
    probability, aleatory, _ = with_coherence(failure, coherence)
    rho = (1 - aleatory / (probability * (1 - probability) + 1e-300)).clamp(0, 1 - 1e-9)
    probit = torch.special.ndtri(probability.clamp(1e-300, 1 - 1e-16))
    return torch.special.ndtr((probit - rho.sqrt() * score) / (1 - rho).sqrt())


def _least(failure: FailureProbability, weights: Tensor, risks: Tensor) -> Tensor:
    """Return the least κ whose interval spans that of the paths' `risks`."""
    tried = weights.new_tensor(COHERENCES)
    low, high = (_failing(failure, tried[:, None], x * POINTWISE_SCORE) @ weights for x in (1, -1))
    least, most = risks.quantile(risks.new_tensor([PATH_TAIL, 1 - PATH_TAIL]))
    return tried.where((low <= least) & (high >= most), tried[-1]).min()
