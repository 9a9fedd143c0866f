"""One kernel for many small patches of runs, by the sum of their criteria.

The patches count as independent (Stein, Chi and Welty 2004). Each has the mean 0, and its own σ².
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gprisk.models.core.blocks import NOISE_LEVEL, LengthScales, Shape
from gprisk.models.core.kinds import KINDS
from gprisk.models.core.parameters import FAMILY, FORM, Layout
from gprisk.models.core.profiles import KERNELS
from gprisk.models.search.candidates import Candidates
from gprisk.models.search.descent import descend
from gprisk.models.search.objective import Objective

FAMILIES = tuple(map(KERNELS.index, ("matern12", "matern32", "matern52", "rbf")))

START = (0.0, -3.0)
"""The log length scale and the log nugget from which each family starts."""


class PatchKernel(NamedTuple):
    family: int
    log_lengths: Tensor  # d
    raw_shape: float
    nugget: float  # its factor on the `variances`


@dataclass(frozen=True)
class PatchObjective(Objective):
    """The objective of one problem, whose tensors have the patches in the place of problems."""

    def _in_chunks(
        self, work: Callable[..., tuple[Tensor, ...]], at: Tensor, forms: np.ndarray, raw: Tensor
    ) -> tuple[Tensor, ...]:
        count = len(self.points)
        patches = torch.arange(count, device=raw.device).repeat(len(at))
        each = super()._in_chunks(
            work, patches, forms.repeat(count, 0), raw.repeat_interleave(count, 0)
        )
        return tuple(part.unflatten(0, (len(at), count)).sum(1) for part in each)


def patch_kernel(points: Tensor, targets: Tensor, variances: Tensor) -> PatchKernel:
    """Return the best kernel of `patches x k x d` points, which lie about 1 from their centres.

    `targets` and `variances` are `patches x k`. The nuggets are in proportion to the `variances`.
    """
    layout = Layout((LengthScales(), Shape(), NOISE_LEVEL), points.shape[-1])
    objective = PatchObjective(
        KINDS["student"], layout, points, points[..., :0], targets, variances, points[..., :0]
    )
    raw = points.new_tensor(layout.priors[0]).repeat(1, len(FAMILIES), 1)
    layout.values(raw)["log_length"].fill_(START[0])
    layout.values(raw)["log_noise"].fill_(START[1])
    forms = np.zeros((1, len(FAMILIES), len(FORM)), int)
    forms[..., FAMILY] = FAMILIES
    best = descend(objective, Candidates(forms, raw, raw.new_zeros(1, len(FAMILIES)))).best()
    values = layout.values(best.raw[0, 0])
    shape, nugget = float(values["raw_shape"]), float(values["log_noise"].exp())
    return PatchKernel(int(best.forms[0, 0, FAMILY]), values["log_length"], shape, nugget)
