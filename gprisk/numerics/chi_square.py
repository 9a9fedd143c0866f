"""χ² variates as a smooth, increasing function of standard normal ones."""

from functools import lru_cache

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from gprisk.numerics.normal_map import NormalMap


def chi_square_from_normal(z: Tensor, dof: float) -> Tensor:
    """Return the χ² quantile at Φ(z), shaped like `z`."""
    return _log_map(dof, z.device)(z).exp()


@lru_cache(maxsize=256)
def _log_map(dof: float, device: torch.device) -> NormalMap:
    z = NormalMap.nodes(512)
    tail, chi2 = special.ndtr(-np.abs(z)), stats.chi2
    x = np.where(z < 0, chi2.ppf(tail, dof), chi2.isf(tail, dof))
    slopes = np.exp(stats.norm.logpdf(z) - chi2.logpdf(x, dof)) / x
    return NormalMap(np.log(x), slopes)
