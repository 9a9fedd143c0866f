"""Sample paths of any normal posterior, from its covariance with a fixed set of anchors.

With R the posterior's correlation and Z the anchors, φ(x) = R(Z, Z)^(−1/2)·R(Z, x) are Nyström's
features. A path is m(x) + s(x)·ξ·φ(x)/|φ(x)|, for standard normal ξ. So it has the exact marginal
distribution at every point. What the anchors miss moves with what they hold, so errors cancel less
than they should, and an interval errs on the wide side. Without a covariance, all points move
together. That can err on either side, so the analyses warn of it.
"""

import torch
from torch import Tensor

from gprisk.models.predictive.foreign.sources import Normals, Source
from gprisk.numerics.devices import tile_size
from gprisk.numerics.random_stream import RandomStream

ANCHORS = 256
LEAST_SIZE, TINY = 1e-8, 1e-300


class AnchoredPaths:
    """`count` latent paths of one output. They take turns among the `layers` of one study."""

    def __init__(
        self, source: Source, layers: range, anchors: Tensor, output: int, count: int, seed: int
    ) -> None:
        self.source, self.anchors, self.output, self.layers = source, anchors, output, layers
        self.random = RandomStream(seed, f"foreign paths of output {output}", source.device)
        self.count, self.turns = count, -(-count // len(layers))
        covariance = self._covariance(anchors)
        self.root = None if covariance is None else _inverse_root(covariance)
        rank = 1 if self.root is None else len(anchors)
        self.normals = self.random.normal(len(layers), self.turns, rank)
        if self.root is None:  # the one number of each path is drawn evenly
            shares = (self.random.uniform(count).argsort().double() + 0.5) / count
            self.normals.view(-1)[:count] = torch.special.ndtri(shares)

    @property
    def tile(self) -> int:
        """The number of points to evaluate at once."""
        return max(4 * tile_size(self.source.device) // self.count, ANCHORS)

    def __call__(self, points: Tensor, normals: Normals) -> Tensor:
        """Map `m x D` points, and their `components x m` moments, to `count x m` values."""
        scores = self.normals
        if self.root is not None:
            scores = torch.cat(
                [self._scores(part, self.root) for part in points.split(ANCHORS)], -1
            )
        values = normals.mean[:, None] + normals.variance.sqrt()[:, None] * scores
        return values.transpose(0, 1).flatten(0, 1)[: self.count]

    def by_path(self, values: Tensor) -> Tensor:
        """Turn `components x ...` into `count x ...`."""
        return values[torch.arange(self.count, device=values.device) % len(values)]

    def _scores(self, points: Tensor, root: Tensor) -> Tensor:
        """Return ξ·φ(x)/|φ(x)|, `components x turns x m`."""
        joint, known = self._covariance(torch.cat([self.anchors, points])), len(self.anchors)
        assert joint is not None
        features = root @ joint[:, :known, known:]
        features = features / features.abs().amax(-2, keepdim=True).clamp_min(TINY)
        features[:, -1] += 1e-12  # for a point that is correlated with no anchor
        return self.normals @ (features / features.norm(dim=-2, keepdim=True))

    def _covariance(self, points: Tensor) -> Tensor | None:
        whole = self.source.covariance(points, self.output)
        return None if whole is None else whole[self.layers.start : self.layers.stop]


def _inverse_root(covariance: Tensor) -> Tensor:
    """Return the matrices that turn covariances with the anchors into features.

    Directions that are lost in the model's rounding, as the negative eigenvalues show, are dropped.
    """
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    stds = variances.maximum(LEAST_SIZE * variances.amax(-1, keepdim=True)).clamp_min(1e-100).sqrt()
    sizes, axes = torch.linalg.eigh(covariance / stds[..., None] / stds[..., None, :])
    is_sound = sizes > torch.maximum(LEAST_SIZE * sizes[..., -1:], -4 * sizes[..., :1])
    is_sound[..., -1] = True
    weights = sizes.clamp_min(LEAST_SIZE).rsqrt() * is_sound
    return (axes * weights[..., None, :]) @ axes.mT / stds[..., None, :]
