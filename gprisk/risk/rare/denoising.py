"""The centres of a proposal over many inputs, without the noise of their estimates.

A centre that is the mean of n points is off by about √(D/n), and that alone multiplies the
variance of the weights by exp(D/n). So only the parts of it that stand out from the noise are kept.
"""

import math

import torch
from torch import Tensor

MANY_SCORES = 40
"""With more inputs than this, centres are denoised, and the components' std is fitted too."""


def slope_of(margin: Tensor, z: Tensor) -> Tensor:
    """Return the unit slope, `D`, of the least squares plane of `m` margins at `m x D` scores.

    It uses every point, and no weights, so it is far steadier than a centre.
    """
    margin = margin.clamp(*margin.quantile(margin.new_tensor([0.001, 0.999])))
    z = z - z.mean(0)
    gram = z.mT @ z + torch.eye(z.shape[-1]).to(z)
    slope = torch.linalg.solve(gram, z.mT @ margin)
    return (slope / slope.norm()).nan_to_num(0, 0, 0)


def denoised(centres: Tensor, counts: Tensor, slope: Tensor) -> Tensor:
    """Take `K x D` centres, each the mean of an effective number of points, `K`.

    The part along `slope` stays, and so does each coordinate beyond the universal threshold
    (Donoho and Johnstone 1994). The rest is shrunk by the rule of James and Stein (1961).
    """
    dimension, variance = centres.shape[-1], 1 / counts[:, None]
    rest = centres - (centres @ slope)[:, None] * slope
    rest = rest * (rest.square() < 2 * math.log(dimension) * variance)
    noise_share = dimension * variance / rest.square().sum(-1, keepdim=True).clamp_min(1e-300)
    return centres - rest * noise_share.clamp_max(1)
