"""Fourier features that keep the posterior's variance.

Between dense runs, that variance comes from frequencies so high that a plain sample of the
spectrum holds none. So a pool is stratified over log radii, and the features are picked from it
in proportion to the variance that each leaves after kriging. Weights keep the kernel unbiased.
"""

import numpy as np
import torch
from torch import Tensor

from gprisk.models.core.correlation import Radial
from gprisk.models.core.field import Field, lifted
from gprisk.models.paths.spectra import LOG_RADII, STEP, radius_masses
from gprisk.numerics.linalg import unwhiten
from gprisk.numerics.random_stream import RandomStream

POOL_FACTOR, PROBES = 10, 64
PRIOR_SHARE = 0.25
"""The share of the features that follow the spectrum itself, for points far from every run."""

CYCLES_BETWEEN_RUNS = 3e4
"""Higher frequencies are white noise to the runs. They are lumped at this one."""


def frequency_count(runs: int) -> int:
    """Return the number of frequencies, which grows with the runs: they leave a finer variance."""
    return min(max(256, 3 * runs), 1024)


def choose_frequencies(
    field: Field, radial: Radial, share: float, random: RandomStream
) -> tuple[Tensor, Tensor]:
    """Return frequencies, `d x J`, and amplitudes, `J`, for the field of one output and draw.

    A draw with a small `share` of the paths needs fewer: its errors average out with the others'.
    """
    runs = radial.coordinates(lifted(field.runs))[0, 0]
    count = round(frequency_count(len(runs)) * min(max(2 * share, 0.25), 1))
    size = POOL_FACTOR * count
    radii, masses = (runs.new_tensor(x) for x in _pool(radial, runs, size, random))
    directions = random.normal(runs.shape[-1], size)
    pool = directions / directions.norm(dim=0) * radii
    need = masses * _left_after_kriging(field, radial, pool, random)
    probabilities = (1 - PRIOR_SHARE) * need / need.sum().clamp_min(1e-300) + PRIOR_SHARE * masses
    probabilities = probabilities / probabilities.sum()
    marks = (torch.arange(count, device=runs.device) + random.uniform(1)) / count
    picked = torch.searchsorted(probabilities.cumsum(0), marks).clamp_max(size - 1)
    return pool[:, picked], (masses[picked] / (count * probabilities[picked])).sqrt()


def _pool(
    radial: Radial, runs: Tensor, size: int, random: RandomStream
) -> tuple[np.ndarray, np.ndarray]:
    """Return rising radii, and the share of the spectrum that each stands for."""
    profile = radial.families.members[0][0]
    masses = radius_masses(profile, profile.shape(radial.raw_shape).item(), runs.shape[-1])
    gaps = (runs[:64, None] - runs).norm(dim=-1)
    spacing = torch.where(gaps > 0, gaps, 1e9).amin(1).median().item()
    beyond = masses[::-1].cumsum()[::-1]
    resolved = np.log(CYCLES_BETWEEN_RUNS / min(spacing, 1)) > LOG_RADII
    last = np.flatnonzero((beyond > 1e-14) & resolved)[-1]
    masses = np.append(masses[:last], beyond[last])
    even = (beyond[: last + 1] < 0.8) | (np.arange(last + 1) == last)
    proposal = 0.3 * masses + 0.7 * even / even.sum()
    cells = np.searchsorted(proposal.cumsum(), (np.arange(size) + random.host.random()) / size)
    cells = cells.clip(max=last)
    radii = np.exp(LOG_RADII[cells] + STEP * (random.host.random(size) - 0.5))
    return radii, masses[cells] / proposal[cells] / size


def _left_after_kriging(field: Field, radial: Radial, pool: Tensor, random: RandomStream) -> Tensor:
    """Return how much of each frequency of the `d x size` pool kriging fails to predict, `size`.

    It is the squared error of kriging its cosine and sine, over c(x, x), as a root mean square over
    random points among the runs.
    """
    runs, kriging = field.runs, field.kriging
    ends = runs[(random.uniform(2, PROBES) * len(runs)).long()]
    probes = torch.lerp(ends[0], ends[1], 1.4 * random.uniform(PROBES, runs.shape[-1]) - 0.2)
    seen = field.project(probes)
    whitened = (
        seen.explained + seen.trend @ kriging.trend_directions[..., : seen.trend.shape[-1], :]
    )
    weights = unwhiten(kriging.cholesky, whitened)[0, 0]
    at_probes, at_runs = (radial.coordinates(lifted(x))[0, 0] @ pool for x in (probes, runs))
    errors = (at_probes.cos() - weights @ at_runs.cos()).square()
    errors += (at_probes.sin() - weights @ at_runs.sin()).square()
    prior = field.correlation.diagonal(lifted(probes))
    relative = errors / (seen.unit_variance(prior) + 1e-13)[0, 0, :, None]
    return relative.square().mean(0).sqrt()
