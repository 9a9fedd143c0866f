"""The entropy design of Oger et al. (2015), §3.4."""

import math
from functools import cache
from typing import Any

import torch
from botorch.generation import gen_candidates_scipy
from scipy import stats
from torch import Tensor

from gprisk.acquisition.base import LookaheadAcquisition
from gprisk.numerics.arguments import as_tensor, check_count, check_seed
from gprisk.numerics.sobol import Sobol

RAW_POINTS, NEIGHBOURS = 1024, 8
SAME_PEAK = 0.02
"""Maxima nearer than this share of the box are one."""


class Entropy(LookaheadAcquisition):
    """The differential entropy of the smooth response, summed over the outputs.

    Each point's scale is conditional on the pending points and on the earlier ones of its batch.
    """

    def __init__(self, model: Any, *, X_pending: Tensor | None = None) -> None:
        super().__init__(model, X_pending)
        self._fields = [field for output in self._lookaheads.outputs for field in output.fields]
        self._unit_entropies = [_unit_entropy(field.dof) for field in self._fields]

    def forward(self, X: Tensor) -> Tensor:
        """Map `b x q x D` points to `b` values."""
        points, terms = self.with_pending(X), []
        for field, unit_entropy in zip(self._fields, self._unit_entropies, strict=True):
            scales = field.sequential_moments(points).scale[..., -X.shape[-2] :] * field.unit
            terms.append((scales.log() + unit_entropy).sum(-1) @ field.weights)
        return torch.stack(terms).sum(0)

    def local_maxima(self, bounds: Any, count: int, *, seed: int = 0) -> Tensor:
        """Return the paper's design: up to `count` local maxima in the `2 x D` box, best first."""
        count = check_count("count", count)
        low, high = as_tensor(bounds, "bounds", device=self._lookaheads.device)

        def in_unit_box(u: Tensor) -> Tensor:
            return self(low + (high - low) * u)

        raw = Sobol(len(low), check_seed(seed), low.device).block(0, RAW_POINTS)
        with torch.no_grad():
            values = in_unit_box(raw[:, None])
        nearest = torch.cdist(raw, raw).topk(NEIGHBOURS + 1, largest=False).indices
        peaks = (values >= values[nearest].amax(1)).nonzero()[:, 0]
        starts = raw[peaks[values[peaks].argsort(descending=True)[: 4 * count]]]
        ends, values = gen_candidates_scipy(starts[:, None], in_unit_box, 0.0, 1.0)
        chosen = raw[:0]
        for end in ends[values.argsort(descending=True)].detach():
            if ((chosen - end).norm(dim=-1) > SAME_PEAK).all():
                chosen = torch.cat([chosen, end])
        return low + (high - low) * chosen[:count]


@cache
def _unit_entropy(dof: float) -> float:
    """Return the differential entropy of a Student distribution of scale 1."""
    return float((stats.norm() if math.isinf(dof) else stats.t(dof)).entropy())
