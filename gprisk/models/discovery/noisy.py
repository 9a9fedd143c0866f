"""The explanation by scatter: noise that varies, is skewed or heavy, or is censored.

The surface and the noise are fitted in turn. Given the noise, each run becomes a site. Given what
the other sites say of f at each run, the noise has a likelihood of its own. A warp of the output
can mimic both a varying size and a skew, so the warps are tried as rivals.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from gprisk.models.core.correlation import radial_part
from gprisk.models.core.field import Field
from gprisk.models.core.warps import OutputScale
from gprisk.models.discovery.explanations import Column, Explanation, Finding, averaged
from gprisk.models.process.fitting import Fitter, Observed, on_scale
from gprisk.models.process.model import StudentProcess
from gprisk.models.responses.pieces import Surface
from gprisk.models.responses.scattered import ScatteredSurface
from gprisk.models.scatter.law import SIZE, SKEW, TAIL, Scatter
from gprisk.models.scatter.likelihood import Conditioned, Normal, Readings
from gprisk.models.scatter.posterior import SETTINGS, NoiseLikelihood, Posterior, Setting
from gprisk.models.scatter.shapes import Shape
from gprisk.models.scatter.sizes import SizeTerms
from gprisk.models.search.structure import usual_families

Ends = tuple[float | None, float | None]
"""A floor and a ceiling, either of which may be absent."""

FITTED_WARP, LOGARITHM = 10.0, 2.0
"""What a warp with fitted parameters costs in the deviance, and what the logarithm does."""

NEAR = 8.0
"""A warp gets a kernel of its own if it is this near to the best one under the first kernel."""

HOPELESS = 16.0
"""After the first round, a setting of the noise is dropped if it is this far behind the best."""

PLAIN_ENOUGH = 0.3
"""The smooth fit stands if plain noise has this posterior probability. Its prior one is 0.45."""

ROUNDS, SWEEPS, DAMPING = 2, 3, 0.7
"""The noise is fitted so many times under each kernel, with so many sweeps of the sites between."""


@dataclass(frozen=True)
class Trial:
    """The fit under one warp, as far as it has come."""

    column: Column
    points: Tensor  # the distinct ones
    terms: SizeTerms
    scale: OutputScale
    price: float  # of the warp: that of its prior, and its Jacobian
    readings: Readings
    prior: tuple[Tensor, Tensor]  # the covariance of f at the points, and its trend's basis
    sites: Normal
    conditioned: Conditioned
    stds: Tensor  # of the noise at each run: the known ones, or else a first guess
    latest_stds: Tensor  # those that the sites were last made for
    noise: Posterior | None = None
    process: StudentProcess | None = None  # with the kernel of `prior`, once that is its own

    @classmethod
    def begun(
        cls, column: Column, field: Field, scale: OutputScale, price: float, ends: Ends
    ) -> Self:
        """Start from the kernel and the noise of a smooth fit's `field`, which has one draw."""
        points, groups = column.X.unique(dim=0, return_inverse=True)
        y = column.y if ends == (None, None) else column.y.clamp(*ends)
        floor, ceiling = (math.nan if end is None else end for end in ends)
        sides = (y >= ceiling).double() - (y <= floor).double()
        readings = Readings(scale.to_latent(y)[0, 0], sides, groups, len(points))
        jacobian = float((scale.slope(y)[0, 0].log() * (sides == 0)).sum())
        variances = (field.noise * field.variance)[0].expand_as(y)
        if column.observed.variances is not None:
            variances = column.observed.variances[:, 0] * scale.slope(y)[0, 0].square()
        sites = Normal(readings.values, variances.clamp_min(1e-10))
        prior = _prior(field, points)
        stds = sites.variance.sqrt()
        start = readings, prior, sites, readings.given(sites, stds, *prior), stds, stds
        trial = cls(column, points, SizeTerms.at(points), scale, price - 2 * jacobian, *start)
        plain = Shape.of(*y.new_zeros(2))
        return trial.swept(stds, plain, 3 * SWEEPS) if sides.any() else trial

    @property
    def deviances(self) -> Tensor:
        """−2 log of the prior weight times the runs' density, for each setting of the noise."""
        assert self.noise is not None
        return self.price + self.conditioned.deviance + self.noise.deviances

    @property
    def deviance(self) -> float:
        return -2 * float((-self.deviances / 2).logsumexp(0))

    def swept(self, stds: Tensor, shape: Shape, sweeps: int) -> Self:
        """Bring the sites into line with this noise."""
        sites, conditioned = self.sites, self.conditioned
        for _ in range(sweeps):
            sites = sites.towards(self.readings.sites(conditioned.cavities, stds, shape), DAMPING)
            conditioned = self.readings.given(sites, stds, *self.prior)
        return replace(self, sites=sites, conditioned=conditioned, latest_stds=stds)

    def with_noise(self, settings: Sequence[Setting]) -> Self:
        """Fit the noise under each of these settings."""
        given = self.readings, self.conditioned.cavities, self._terms, self.terms.groups
        likelihood = NoiseLikelihood(*given, float(self.stds.log().mean()))
        if self.column.observed.variances is not None:
            return replace(self, noise=likelihood.of_known(self.stds))
        start = None if self.noise is None else self.noise.mean
        return replace(self, noise=likelihood.posterior(settings, start))

    def improved(self) -> Self:
        """Fit the sites and the noise in turn."""
        trial = self
        for _ in range(ROUNDS):
            assert trial.noise is not None
            mean, deviances = trial.noise.mean, trial.noise.deviances
            is_near = (deviances < deviances.min() + HOPELESS).tolist()
            settings = [x for x, near in zip(trial.noise.settings, is_near, strict=True) if near]
            stds, shape = (trial._terms @ mean[SIZE]).exp(), Shape.of(mean[SKEW], mean[TAIL])
            stds = stds if self.column.observed.variances is None else self.stds
            trial = trial.swept(stds, shape, SWEEPS).with_noise(settings)
        return trial

    def with_own_kernel(self, fitter: Fitter) -> Self:
        """Fit the kernel to the sites."""
        choices = replace(fitter.choices, transform="none", response="smooth")
        process = replace(fitter, choices=choices)(self._pooled)[0]
        field = process.field().take(0, int(process.draw_weights.argmax()))
        covariance, basis = _prior(field, self.points)
        prior = covariance * process.output_unit.flatten().square(), basis
        conditioned = self.readings.given(self.sites, self.latest_stds, *prior)
        return replace(self, prior=prior, conditioned=conditioned, process=process)

    def explanation(self, ends: Ends, seed: int) -> Explanation:
        assert self.process is not None
        assert self.noise is not None
        (cavities, level, _), noise = self.conditioned, self.noise
        scatter = Scatter(self.terms, noise.draws(seed), torch.stack([*cavities, level]))
        process = on_scale(self.process, self._pooled, self.scale)
        surface = ScatteredSurface(process, 0, self.column.rows, (), *ends, scatter=scatter)
        findings = noise_findings(noise)
        if self.readings.sides.any():
            findings += (Finding("censored", self.column.numbers(self.readings.sides != 0)),)
        return Explanation(surface, self.deviance, findings)

    @property
    def _terms(self) -> Tensor:
        return self.terms(self.column.X, self.conditioned.level)

    @property
    def _pooled(self) -> Observed:
        mean, variance = self.readings.pooled(self.sites)
        return Observed(self.points, mean[:, None], variance[:, None])


def with_scatter(
    column: Column,
    smooth: Explanation,
    fitter: Fitter,
    noise: str,
    ends: Ends = (None, None),
    *,
    is_wanted: bool = False,
) -> Explanation:
    """Return the explanation by scatter, or else `smooth`, if plain noise will do.

    `noise` is as in `fit`. With `ends`, or if `is_wanted`, it is always that by scatter.
    """
    assert isinstance(smooth.response, Surface)
    whole = smooth.response.field
    field = whole.take(0, int(whole.weights.argmax()))
    settings = settings_of(noise)
    trials = [
        Trial.begun(column, field, scale, price, ends).with_noise(settings)
        for scale, price in _scales(column, field, fitter, ends)
    ]
    # The first setting is plain noise. It stands for the smooth fit, and so sets the zero.
    deviances = torch.stack([trial.deviances for trial in trials])
    of_smooth, weights = float(deviances[:, 0].min()), (-deviances / 2).flatten().softmax(0)
    is_wanted |= noise == "varying" or ends != (None, None)
    if not is_wanted and weights.view_as(deviances)[:, 0].sum() > PLAIN_ENOUGH:
        return smooth
    trials = [trial.improved() for trial in _near_the_best(trials, 3 * NEAR)]
    if (radial := radial_part(field.correlation)) is not None:  # noise hides the finer choices
        families = {*usual_families(fitter.choices), int(radial.families.codes.item())}
        fitter = replace(fitter, choices=replace(fitter.choices, families=tuple(sorted(families))))
    trials = [x.with_own_kernel(fitter).improved() for x in _near_the_best(trials, NEAR)]
    found = averaged([trial.explanation(ends, fitter.seed) for trial in trials])
    if ends != (None, None):  # the smooth fit took censored values as they stand, so it is no zero
        return found
    return found.costing(smooth.deviance - of_smooth - 2 * math.log(settings[0].weight))


def settings_of(noise: str) -> list[Setting]:
    """Return the priors of the noise that this choice of `fit` allows."""
    return {"constant": SETTINGS[:1], "varying": SETTINGS[1:]}.get(noise, SETTINGS)


def noise_findings(noise: Posterior) -> tuple[Finding, ...]:
    """Return the findings that the noise varies, and that it is not normal, if worth naming."""
    varies = noise.probability([any(setting.size) for setting in noise.settings])
    is_shaped = noise.probability([any(setting.shape) for setting in noise.settings])
    findings = Finding("varying_noise", (), varies), Finding("noise_shape", (), is_shaped)
    return tuple(x for x in findings if x.probability > 0.05)


def _near_the_best(trials: list[Trial], slack: float) -> list[Trial]:
    best = min(trial.deviance for trial in trials)
    return [trial for trial in trials if trial.deviance < best + slack]


def _prior(field: Field, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the prior covariance of one draw at `n x D` points, and its trend's basis."""
    return (field.variance * field.prior(points, points))[0, 0], field.trend(points)


def _scales(
    column: Column, field: Field, fitter: Fitter, ends: Ends
) -> list[tuple[OutputScale, float]]:
    """Return the warps to try, with their prices: the smooth fit's, none, and the logarithm."""
    own = field.scale
    is_known = column.observed.variances is not None
    if fitter.choices.transform != "auto" or callable(fitter.trend) or is_known:
        return [(own, 0.0)]
    plain = OutputScale(own.centre, own.unit)
    has_power = own.warp is not None and bool(own.warp[..., 2] != 1)
    has_kink = own.kink is not None and bool(own.kink[..., 1] != 0)
    scales = [(own, FITTED_WARP)] if has_power or has_kink else []
    scales.append((plain, 0.0))
    least, most = column.y.aminmax()
    if least > 0 and most > 2 * least and (scales[1:] or ends != (None, None)):
        middle = column.y.log().mean().exp()
        warp = torch.stack([0 * middle, middle, 0 * middle])[None, None]
        unit = (middle * column.y.log().std()).expand_as(own.unit)
        scales.append((OutputScale(own.centre, unit, warp), LOGARITHM))
    return scales
