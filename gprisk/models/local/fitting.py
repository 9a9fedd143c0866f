"""From a pilot and all the runs of one output to its `LocalProcess`."""

from dataclasses import replace

import torch
from torch import Tensor

from gprisk.models.core.blocks import NUGGET_FLOOR
from gprisk.models.core.field import Field
from gprisk.models.local.detail import Neighbourhoods
from gprisk.models.local.field import LocalField
from gprisk.models.local.process import LocalProcess, heaviest, nuggets_of
from gprisk.models.local.residuals import residual_kernel
from gprisk.models.local.sites import on_sites, read
from gprisk.models.process.model import StudentProcess
from gprisk.numerics.random_stream import RandomStream
from gprisk.numerics.spread import rounding_step

NEIGHBOURS = (16, 24, 32, 48, 64, 96, 128)
TRIED = 1000
"""The number of neighbours is chosen by the leave-one-out errors of so many runs."""

FIRST_TRIED = 4
"""So many of the `NEIGHBOURS` are tried first, and the others only if the error still falls."""

CLOSE_ENOUGH = 1e-4
"""No neighbours are sought if the sites leave less than this share of the output's std."""

LEAST_GAIN, MOST_LOSS = 0.03, 0.02
"""Neighbours must lower the root mean square error by the first share to be worth their cost. Then
the fewest are taken that come within the second share of the best."""

JUDGES, JUDGES_WITH_DETAIL = 20_000, 2500
"""The leave-one-out errors of at most so many runs set σ²."""

LARGEST_SCORE = 5.0
"""A wild run among them counts as no more than this many stds."""

LEAST_FACTOR = 0.01
"""Those errors shrink σ² to no less than this share of the pilot's."""

AMONG_THE_RUNS = 0.98
"""They shrink it in full only where the variance is below this quantile of their own."""

BETWEEN, MOST_GAP = 512, 4.0
"""They do not shrink it at all if, at so many points between the runs, the usual variance is so
many times that of a run left out. Runs in clusters or on a grid foretell one another too well."""

JUST_ROUNDING = 1.5
"""No neighbours are sought if the sites leave less than so many times the variance of rounding."""


@torch.no_grad()
def fit_local(
    pilot: StudentProcess,
    runs: Tensor,
    y: Tensor,
    variances: Tensor | None,
    seed: int,
    *,
    is_known: bool,
) -> LocalProcess:
    """Fit `n x D` runs and their `n` values. The other arguments are as in `LocalProcess`."""
    prior, random = heaviest(pilot, 0), RandomStream(seed, "large table", runs.device)
    targets = prior.scale.to_latent(y)[0, 0]
    reading = read(prior, runs, targets, nuggets_of(prior, variances, len(runs)), random)
    coarse = on_sites(prior, runs[reading.sites], reading.values, reading.covariance)
    residuals = targets - coarse.location(runs)[0, 0]
    process = LocalProcess(pilot, runs, y[:, None], variances, is_known, reading, residuals)
    shuffled = random.uniform(len(runs)).argsort()
    rounding = _rounding_nugget(prior, y)
    least = max(CLOSE_ENOUGH**2 * targets.var(), JUST_ROUNDING * rounding * prior.variance[0, 0])
    if len(runs) > 2 * max(NEIGHBOURS) and residuals.var() > least:
        process = _with_detail(process, shuffled, rounding)
    return _calibrated(process, shuffled[-(JUDGES_WITH_DETAIL if process.detail else JUDGES) :])


def _rounding_nugget(prior: Field, y: Tensor) -> float:
    """Return the part of the pilot's nugget that is due to the rounding of `n` values."""
    variance = rounding_step(y).square() / 12 * prior.scale.slope(y).square().mean()
    return float(prior.noise.minimum(variance / prior.variance))


def _with_detail(process: LocalProcess, shuffled: Tensor, rounding: float) -> LocalProcess:
    """Return the process with neighbours, if they gain enough.

    The nugget that is due to `rounding` stays noise, as the risk knows a rounded output by it.
    """
    field, tried = process.field(), shuffled[:TRIED]
    detail = residual_kernel(field, shuffled, max(NEIGHBOURS))
    if detail is None:
        return process
    table, omission = field.table, field.omitting(tried, has_neighbours=True)
    plain = table.targets[tried] - omission.moments[0][0, 0]
    for counts in (NEIGHBOURS[:FIRST_TRIED], NEIGHBOURS):
        near = Neighbourhoods.of(replace(detail, neighbours=counts[-1]), field, table)
        # The first k rows of a Cholesky factor are those of the k nearest neighbours alone.
        terms = [
            torch.stack([seen.explained * kriging.residual, kriging.residual.square()])[:, :, 0]
            for kriging, seen in near.solved(table.runs[tried], omission)
        ]
        locations, squares = torch.cat(terms, 1).cumsum(-1)[..., [k - 1 for k in counts]]
        sizes = (plain[:, None] - locations).square().mean(0).sqrt()
        at = int((sizes <= (1 + MOST_LOSS) * sizes.min()).int().argmax())
        if at < len(counts) - 2:
            break
    if not sizes.min() < (1 - LEAST_GAIN) * plain.square().mean().sqrt():
        return process
    level = float(squares[:, at].mean() / NEIGHBOURS[at] / field.prior_variance)
    noise, white = float(table.noise.mean()), detail.nugget * level
    share = 1.0 if process.is_known else _share_of_noise(white, noise)
    share = min(max(share, rounding / (noise + 1e-300)), 1)
    fine = max(white - share * noise, 0) / level
    detail = replace(detail, neighbours=NEIGHBOURS[at], fine=fine)
    return replace(process, detail=detail, noise_share=share)


def _share_of_noise(white: float, noise: float) -> float:
    """Return the share of the pilot's `noise` that stays so, if the neighbours leave this `white`.

    No runs can tell noise from detail that is too fine for them. So of what is still white, as much
    is taken for detail as the neighbours have shown the pilot's noise to be.
    """
    return min(white / (noise + 1e-300), 1) ** 2


def _calibrated(process: LocalProcess, judges: Tensor) -> LocalProcess:
    """Scale σ² so that the leave-one-out errors of these runs have the size that is foretold."""
    field = process.field()
    _, location, squared_scale = field.left_out(judges)
    squares = (field.table.targets[judges] - location).square() / squared_scale.clamp_min(1e-300)
    factor = float(squares.quantile(0.9)) / 1.645**2
    for _ in range(3):
        factor = float(squares.clamp_max(LARGEST_SCORE**2 * factor).mean())
    # Errors that are mostly known noise say more about the user's figure for it than about σ².
    noise = field.table.noise[judges] * field.variance
    is_just_noise = process.is_known and (noise / squared_scale).median() > 0.5
    between = _between(field, judges[:BETWEEN]) + noise[..., :BETWEEN]
    has_gaps = between.median() > MOST_GAP * squared_scale.median()
    least = 1.0 if is_just_noise or has_gaps else LEAST_FACTOR
    if has_gaps and process.detail:  # nothing has checked the neighbours' kernel across the gaps
        process = replace(process, detail=replace(process.detail, narrows=False))
    reached = float(((squared_scale - noise) / field.variance).quantile(AMONG_THE_RUNS))
    recovery = 1 / max(reached, NUGGET_FLOOR**2)
    return replace(process, factor=max(factor, least), judges=len(judges), recovery=recovery)


def _between(field: LocalField, rows: Tensor) -> Tensor:
    """Return the squared scale of f at points between pairs of the runs at these `rows`."""
    runs = field.table.runs[rows]
    least, most = runs.aminmax(dim=0)
    has_two_levels = ((runs == least) | (runs == most)).all(0)  # such as a category's indicator
    points = runs.where(has_two_levels, runs.lerp(runs.roll(1, 0), 0.382))
    return field.predicted(points, False)[1]
