"""The probability that a system fails, when correlated normal variables decide its members' states.

In the likeliest state every member is on its likelier side. The system can be otherwise only if
some member departs from that. So each sample is conditioned on one member departing, and is
weighted by all that then do (Owen, Maximov and Chertkov 2019). The estimate has no bias, and it is
exact for members that always depart together.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import torch
from torch import Tensor

from gprisk.numerics.devices import tile_size
from gprisk.numerics.linalg import symmetric_root
from gprisk.numerics.random_stream import RandomStream

SAMPLES = 32
"""Each point takes one of many sets of so many samples, so that errors cancel over the points."""

MOST_SETS, LEAST_SETS, SETS_BY_MEMBERS = 4096, 64, 2**15
"""The number of sets is the last over the number of members, within the first two."""


@dataclass(frozen=True)
class NormalSystem:
    """L members whose correlation at each point is a mix of two matrices."""

    correlations: Tensor  # 2 x L x L
    fails: Callable[[Tensor], Tensor]  # from the members' states to the system's, as 0 or 1

    def __call__(self, each: Tensor, importance: Tensor, mix: Tensor) -> Tensor:
        """Map the members' failure probabilities, `L x m`, to the system's, `m`.

        `importance`, `L x m`, guesses how likely each member is to decide the system's state, and
        `mix`, `m`, is the share of the second matrix.
        """
        size = max(tile_size(each.device) // (SAMPLES * len(each)), 16)
        parts = (x.split(size) for x in (each.mT, importance.mT, mix))
        return torch.cat([self._sampled(*part) for part in zip(*parts, strict=True)])

    @cached_property
    def _roots(self) -> Tensor:
        return symmetric_root(self.correlations)

    def _sampled(self, each: Tensor, importance: Tensor, mix: Tensor) -> Tensor:
        """Take `m x L` probabilities and importances."""
        count, is_failed = each.shape[-1], each > 0.5
        departure = torch.minimum(each, 1 - each).clamp_min(1e-300)
        shares = sum(x / x.sum(-1, True) for x in (departure, departure * importance + 1e-300)) / 2
        assert isinstance(shares, Tensor)
        normals, uniforms = _sets(1 << (count - 1).bit_length(), each.device)
        sets = ((departure.sum(-1).log() * 1e8) % normals.shape[1]).long() % normals.shape[1]
        one, other = self._roots[:, None] @ normals[:, sets, :count]
        (levels, picks), mix = uniforms[:, sets], mix[:, None, None]
        values = (1 - mix).sqrt() * one + mix.sqrt() * other
        chosen = torch.searchsorted(shares.cumsum(-1).contiguous(), picks).clamp_max(count - 1)
        wanted = torch.special.ndtri(levels * departure.gather(1, chosen))
        wanted = wanted.where(is_failed.gather(1, chosen), -wanted)
        slopes = self.correlations[:, chosen].mT
        shifts = wanted[:, None] - values.gather(1, chosen[:, None])
        values = values + slopes[0].lerp(slopes[1], mix) * shifts
        states = values > -torch.special.ndtri(each)[..., None]
        densities = ((shares / departure)[..., None] * (states != is_failed[..., None])).sum(1)
        usual = self.fails(is_failed.mT.double())
        changes = self.fails(states.movedim(1, 0).double()) - usual[:, None]
        return (usual + (changes / densities.clamp_min(1e-300)).mean(-1)).clamp(0, 1)


@cache
def _sets(members: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return normals, `2 x sets x members x SAMPLES`, and even uniforms, `2 x sets x SAMPLES`."""
    random = RandomStream(0, "systems", device)
    sets = min(max(SETS_BY_MEMBERS // members, LEAST_SETS), MOST_SETS)
    strata = random.uniform(2, sets, SAMPLES).argsort(-1)
    uniforms = (strata + random.uniform(2, sets, SAMPLES)) / SAMPLES
    return random.normal(2, sets, members, SAMPLES), uniforms
