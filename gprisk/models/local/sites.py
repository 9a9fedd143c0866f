"""What all the runs say of a field's values at a few of them, which are called its sites.

Given those values u, a run at x is taken to be their kriging plus an independent error, whose
variance λ is its nugget plus the variance c₀(x) that the sites leave (Snelson and Ghahramani 2006).
With K = LLᵀ at the sites, that kriging is ψ(x)ᵀL⁻¹u. So all the runs say as much as one reading

    ũ = L·B⁻¹·Σ ψy/λ,   with an error of the covariance N = L·B⁻¹·Lᵀ,   where B = Σ ψψᵀ/λ.

The field conditioned on that reading is an ordinary kriging with K + N. Variances are in units
of σ², as nuggets are.
"""

from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from gprisk.models.core.blocks import NUGGET_FLOOR
from gprisk.models.core.correlation import radial_part
from gprisk.models.core.field import Field, lifted
from gprisk.models.core.kriging import factorise
from gprisk.models.local.sums import Summer, symmetric
from gprisk.numerics.devices import tile_size
from gprisk.numerics.linalg import pivots, stable_cholesky, whiten
from gprisk.numerics.progress import stage
from gprisk.numerics.random_stream import RandomStream

MOST_SITES = 1536
"""A run costs the square of this in the fit, and so does a point that no screen decides."""

SPARE = 1.2
"""A kernel with more coordinates may have this many sites for each, to carry their slopes."""

MOST_SHARE = 0.75
"""At most this share of the runs are sites, so that the others can show what the sites leave."""

POOL = 4096
"""Each round looks for new sites among so many runs."""

NEGLIGIBLE = 0.1
"""Sites are added until they leave less than this share of the variance that noise must leave."""


@dataclass(frozen=True, eq=False)
class Reading:
    """What the n runs of one output say at its M sites."""

    sites: Tensor  # M: their places among the runs
    values: Tensor  # ũ, latent: M
    covariance: Tensor  # N: M x M
    unexplained: Tensor  # c₀ at each run: n
    slack: float  # added to every λ. Without it, a run at a site would outweigh all the others.
    is_single: bool  # whether the sums ran in float32


class Table(NamedTuple):
    """All the n runs of one output. Values are latent, and each but `runs` is `n`."""

    runs: Tensor  # n x D
    targets: Tensor
    residuals: Tensor  # from the location of the sites' field
    unexplained: Tensor  # c₀
    variances: Tensor  # λ
    noise: Tensor  # each run's nugget, in the units of the field's `noise`

    @property
    def relative_noise(self) -> Tensor:
        """Each run's noise variance over their mean, or 1 if there is none."""
        return (self.noise + 1e-300) / (self.noise.mean() + 1e-300)


def on_sites(prior: Field, points: Tensor, values: Tensor, covariance: Tensor | None) -> Field:
    """Return `prior`, of one output and draw, given `M` values with errors of this covariance."""
    matrix, basis = prior.correlation.among(lifted(points)), lifted(prior.trend(points))
    matrix = matrix if covariance is None else matrix + covariance
    targets = values[None, None]
    kriging, nugget = factorise(matrix, torch.full_like(targets, NUGGET_FLOOR), basis, targets)
    return replace(prior, runs=points, targets=targets, nugget=nugget, kriging=kriging)


def read(
    prior: Field, runs: Tensor, targets: Tensor, noise: Tensor, random: RandomStream
) -> Reading:
    """Return the reading of `n x D` runs, given their `n` latent targets and nuggets."""
    sites, slack = _chosen(prior, runs, targets, float(noise.median()), random)
    field = on_sites(prior, runs[sites], prior.location(runs[sites])[0, 0], None)
    size = max(tile_size(runs.device) // len(sites), 1024)
    variances = noise + slack + NUGGET_FLOOR
    summer = Summer.checked(field, runs, targets, variances)
    gram, pull = runs.new_zeros(len(sites), len(sites)), runs.new_zeros(len(sites))
    unexplained = torch.empty_like(targets)
    with stage("Reading the runs") as report:
        for start in range(0, len(runs), size):
            block = slice(start, start + size)
            sums = summer(runs[block], targets[block], variances[block])
            gram += sums.gram
            pull += sums.pull
            unexplained[block] = sums.unexplained
            report(min(start + size, len(runs)), len(runs))
    # B is graded, so it is scaled to a unit diagonal, against which any jitter is small.
    gram = symmetric(gram)
    units = (gram.diagonal() + 1e-300).sqrt()
    factor = units[:, None] * stable_cholesky(gram / units / units[:, None])[0]
    root = whiten(factor, field.kriging.cholesky[0, 0])
    values = root @ whiten(factor, pull[None])[0]
    return Reading(sites, values, root @ root.mT, unexplained, slack, summer.is_single)


def _chosen(
    prior: Field, runs: Tensor, targets: Tensor, noise: float, random: RandomStream
) -> tuple[Tensor, float]:
    """Return the places of the sites, and the mean c₀ that they leave at the other runs.

    Each round draws runs in proportion to c₀, and keeps those that a pivoted Cholesky factorisation
    of their covariance takes first (Chen, Epperly, Tropp and Webber 2025).
    """
    count = len(runs)
    radial = radial_part(prior.correlation)
    width = 0 if radial is None else radial.coordinates(lifted(runs[:1])).shape[-1]
    most = max(min(max(MOST_SITES, int(SPARE * width)), int(MOST_SHARE * count)), 1)
    sites = _first_sites(prior, runs, targets, random)
    while True:
        field = on_sites(prior, runs[sites], targets[sites], None)
        pool = random.uniform(count).index_fill_(0, sites, 2).argsort()
        pool = pool[: min(POOL, count - len(sites))]
        left = field.moments(runs[pool])[1][0, 0]
        mean = float(left.mean()) if len(pool) else 0.0
        enough = max(NEGLIGIBLE * noise * len(sites) / count, NUGGET_FLOOR)
        if len(sites) >= most or mean <= enough:
            return sites, mean
        added = min(len(sites) // 2 + 1, most - len(sites))
        drawn = pool[(-random.uniform(len(pool)).log() / left).argsort()[: 2 * added]]
        seen = field.project(runs[drawn])
        covariance = seen.unit_covariance(seen, field.prior(runs[drawn], runs[drawn]))[0, 0]
        found = drawn[torch.cat(list(islice(pivots(covariance), added)))]
        found = found[_are_new(runs[found], runs[sites])]
        if not len(found):
            return sites, mean
        sites = torch.cat([sites, found])


def _first_sites(prior: Field, runs: Tensor, targets: Tensor, random: RandomStream) -> Tensor:
    """Return the places of the two extreme runs, and of enough others to determine the trend."""
    pool = random.uniform(len(runs)).argsort()[:POOL]
    spread = torch.cat(
        list(islice(pivots(prior.prior(runs[pool[:256]], runs[pool[:256]])[0, 0]), 8))
    )
    # A term of the trend may be other than 0 at only a few runs, as on the rare side of a jump.
    basis = torch.cat([prior.trend(part).abs().amax(0, keepdim=True) for part in runs.split(2**14)])
    largest = [
        at * 2**14 + prior.trend(runs[at * 2**14 :][: 2**14])[:, term].abs().argmax()
        for term, at in enumerate(basis.argmax(0).tolist())
    ]
    pool = torch.cat([torch.stack(largest), pool[: 1024 + 2 * len(largest)]])
    terms = torch.linalg.qr(prior.trend(runs[pool])).Q
    of_trend = torch.cat(list(islice(pivots(terms @ terms.mT), terms.shape[-1])))
    sites = torch.cat(
        [pool[of_trend], targets.argmin()[None], targets.argmax()[None], pool[spread]]
    )
    return sites[_are_new(runs[sites], runs[:0])]


def _are_new(points: Tensor, earlier: Tensor) -> Tensor:
    """Mark the `m x D` points that repeat neither one of the `earlier` nor one before them."""
    groups = torch.cat([earlier, points]).unique(dim=0, return_inverse=True)[1]
    is_same = groups[len(earlier) :, None] == groups
    return ~is_same.tril(len(earlier) - 1).any(-1)
