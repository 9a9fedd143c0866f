"""The entropy design of Oger et al. (2015), §3.4."""

import math
from typing import Any

import torch
from botorch.generation import gen_candidates_scipy
from scipy import stats
from torch import Tensor

from gprisk.acquisition.base import FieldAcquisition, batch_factor
from gprisk.numerics.arguments import as_tensor, check_count, check_seed
from gprisk.numerics.sobol import Sobol

RAW_POINTS, NEIGHBOURS = 1024, 8
SAME_PEAK = 0.02
"""Maxima nearer than this share of the box are one."""


class Entropy(FieldAcquisition):
    """The differential entropy of the smooth response, summed over the outputs.

    Each point of a batch counts at the scale that is left after the earlier and pending ones.
    """

    def __init__(self, model: Any, *, X_pending: Tensor | None = None) -> None:
        super().__init__(model, X_pending)
        dof = self.field.dof
        self.unit_entropy = float((stats.norm() if math.isinf(dof) else stats.t(dof)).entropy())

    def forward(self, X: Tensor) -> Tensor:
        """Map `b x q x D` points to `b` values."""
        field = self.field
        factor = batch_factor(field, self.with_pending(X), noisy=False)[1]
        scales = factor.diagonal(dim1=-2, dim2=-1)[..., -X.shape[-2] :]
        entropies = (scales * field.variance[..., None].sqrt() * field.scale.unit).log()
        return ((entropies + self.unit_entropy).sum(-1) * field.weights).sum((-1, -2))

    def local_maxima(self, bounds: Any, count: int, *, seed: int = 0) -> Tensor:
        """Return the paper's design: up to `count` local maxima in the `2 x D` box, best first."""
        count = check_count("count", count)
        low, high = as_tensor(bounds, "bounds", device=self.field.runs.device)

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
