"""The noise of a large table: the pilot's law weighs the runs, and is then fitted to more."""

from dataclasses import replace

import torch
from torch import Tensor

from gprisk.models.discovery.explanations import Column, Explanation, Finding
from gprisk.models.discovery.noisy import PLAIN_ENOUGH, noise_findings, settings_of
from gprisk.models.discovery.screening import may_scatter
from gprisk.models.local.fitting import fit_local
from gprisk.models.local.process import LocalProcess
from gprisk.models.responses.pieces import Surface
from gprisk.models.responses.scattered import ScatteredSurface, level_of
from gprisk.models.scatter.law import SKEW, TAIL, Scatter
from gprisk.models.scatter.likelihood import Normal, Readings
from gprisk.models.scatter.posterior import NoiseLikelihood, Posterior, Setting
from gprisk.models.scatter.shapes import Shape
from gprisk.models.scatter.sizes import SizeTerms
from gprisk.numerics import residual_tests
from gprisk.numerics.random_stream import RandomStream

JUDGES, FIRST_JUDGES = 10_000, 2500
"""The law of the noise is fitted to at most so many runs. Its settings are first tried on fewer."""

FEW_JUDGES, LITTLE_NOISE = 400, 1 / 3
"""No scatter is sought if noise is less than this share of the variance foretold for so many."""

KEPT_SETTINGS = 3

SIGNIFICANCE = 1e-3
"""Plain noise is looked at again if the errors of the judges fail a test at this level."""

BLOCK = 2**14


def with_pilots_scatter(
    surface: ScatteredSurface, column: Column, noise: str, seed: int
) -> Explanation:
    """Fit all the runs of a surface that has scatter in the pilot. `noise` is as in `fit`."""
    readings, variances = _readings(surface, column), column.observed.variances
    for _ in range(1 + bool(readings.sides.any())):  # a censored run's site leans on the surface
        surface = replace(surface, process=_on_sites(surface, column, seed), rows=column.rows)
    censored = column.numbers(readings.sides != 0)
    findings = (Finding("censored", censored),) if censored else ()
    if variances is not None:
        return Explanation(surface, 0.0, findings)
    law = _law(surface, column, surface.scatter.terms, settings_of(noise), seed)
    surface = replace(surface, scatter=_scatter(surface.scatter.terms, law, seed))
    return Explanation(surface, 0.0, (*noise_findings(law), *findings))


def with_any_scatter(surface: Surface, column: Column, seed: int) -> Explanation:
    """Return the explanation by a local surface, with any scatter that its pilot did not show."""
    assert isinstance(surface.process, LocalProcess)
    field, judges = surface.field, _judges(column, seed)
    if not may_scatter(field, column.y[judges][None]):
        return Explanation(surface, 0.0)
    if field.noise * field.variance < LITTLE_NOISE * field.left_out(judges[:FEW_JUDGES])[2].mean():
        return Explanation(surface, 0.0)
    _, location, squared_scale = field.left_out(judges)
    scores = ((field.scale.to_latent(column.y[judges]) - location) * squared_scale.rsqrt())[0]
    points = torch.cat([column.X[judges], location[0].mT], -1)
    of_size = residual_tests.size_trends(scores, points).p_value.min() * points.shape[-1]
    is_mostly_noise = field.noise * field.variance > squared_scale.mean() / 2
    if not is_mostly_noise or min(of_size, residual_tests.tails(scores).p_value) > SIGNIFICANCE:
        return Explanation(surface, 0.0)
    terms = SizeTerms.at(field.runs)
    law = _law(surface, column, terms, settings_of("auto"), seed)
    if law.probability([not any((*x.size, *x.shape)) for x in law.settings]) > PLAIN_ENOUGH:
        return Explanation(surface, 0.0)
    ends, scatter = (surface.least, surface.most), _scatter(terms, law, seed)
    found = ScatteredSurface(surface.process, 0, column.rows, (), *ends, scatter=scatter)
    found = replace(found, process=_on_sites(found, column, seed))
    return Explanation(found, 0.0, noise_findings(law))


def _readings(surface: Surface, column: Column) -> Readings:
    """Return the runs' latent values. Those on a floor or a ceiling of the surface are censored."""
    y, ends = column.y, (surface.least, surface.most)
    floor, ceiling = (torch.nan if end is None else end for end in ends)
    sides = (y >= ceiling).double() - (y <= floor).double()
    values = surface.field.scale.to_latent(surface.bounded(y))[0, 0]
    return Readings(values, sides, torch.arange(len(y), device=y.device), len(y))


def _on_sites(surface: ScatteredSurface, column: Column, seed: int) -> LocalProcess:
    """Fit the normal readings that stand for the runs, given this surface and its scatter.

    That is one step of Fisher's scoring, which is enough from a start as good as the pilot.
    """
    field, scatter = surface.field.take(0, 0), surface.scatter
    mean = scatter.draws.mean(0)
    shape, known = Shape.of(mean[SKEW], mean[TAIL]), column.observed.variances
    doubt = surface.latent(column.X[_judges(column, seed)[:256]]).variance.mean()
    parts = []
    for start in range(0, len(column.y), BLOCK):
        part = column.where(slice(start, start + BLOCK))
        level = level_of(surface.field, part.X)
        variances = scatter.variance(part.X, level)
        if known is not None:
            variances = known[start : start + BLOCK, 0] * field.scale.slope(part.y)[0, 0].square()
        cavities = Normal(level, doubt.expand_as(level))
        parts.append(_readings(surface, part).sites(cavities, variances.sqrt(), shape))
    targets, variances = map(torch.cat, zip(*parts, strict=True))
    process = surface.process
    pilot = process.pilot if isinstance(process, LocalProcess) else process
    y = field.scale.from_latent(targets)[0, 0]
    return fit_local(pilot, column.X, y, variances, seed, is_known=known is not None)


def _law(
    surface: Surface, column: Column, terms: SizeTerms, settings: list[Setting], seed: int
) -> Posterior:
    """Fit the noise, given what the other runs say of f at each judge."""
    assert isinstance(surface.process, LocalProcess)
    judges, field = _judges(column, seed), surface.process.field()
    cavities, runs = surface.process.cavities(judges), column.where(judges)
    values = terms(runs.X, level_of(field, runs.X))
    log_std = float((field.noise * field.variance).log()) / 2

    def likelihood(count: int) -> NoiseLikelihood:
        readings = _readings(surface, runs.where(slice(count)))
        own = Normal(cavities.mean[:count], cavities.variance[:count])
        return NoiseLikelihood(readings, own, values[:count], terms.groups, log_std)

    first = likelihood(FIRST_JUDGES).posterior(settings)
    if len(judges) <= FIRST_JUDGES:
        return first
    # More runs may show what few did not, so the freest setting goes on with the best ones.
    best = [settings[at] for at in first.deviances.argsort()[:KEPT_SETTINGS].tolist()]
    return likelihood(JUDGES).posterior(list(dict.fromkeys([*best, settings[-1]])), first.mean)


def _scatter(terms: SizeTerms, law: Posterior, seed: int) -> Scatter:
    return Scatter(terms, law.draws(seed), law.modes.new_zeros(3, 0))


def _judges(column: Column, seed: int) -> Tensor:
    return RandomStream(seed, "judges", column.X.device).uniform(len(column.y)).argsort()[:JUDGES]
