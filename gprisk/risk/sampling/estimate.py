"""From counts of failing points to the Beta components of the risk."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import special

from gprisk.numerics.beta_mixture import BetaMixture
from gprisk.risk.events.probability import NEGLIGIBLE_RISK
from gprisk.risk.sampling.histogram import CELL_PROBITS, NODES, Histogram

LEAST_RISK = 1e-20
"""No risk is put below this."""

LEAST_YIELD = 1e-13
"""No yield is put below this, since a risk nearer to 1 would lose its digits."""

MERE_BOUND = 3.0
"""With fewer failing points than this, a sample gives a bound and hardly an estimate."""

ROUGH = 0.02
"""A sampling error above this share of the risk is worth a warning, if it shapes the interval."""

NOMINAL = 2**53
"""So many points put no floor and no ceiling on a risk that is given as a count of them."""

NEGLIGIBLE_SAMPLING = 1 / 3
"""A sampling std below this share of the model's widens the interval by about 5%."""


@dataclass(frozen=True)
class Estimate:
    """The count of failing points in each of several scenarios, `studies x scenarios`.

    A scenario is one way in which the model's uncertainty may turn out: a cell of the tolerance
    α, or a path. They are in order of falling count. Each gives Beta(n + 1, N − n + 1), which is
    widened by `noise_variance`, the part that is due to the uncertain level of the noise.

    The scenarios' sampling errors partly cancel in their mean, above all if a few have a far larger
    risk than the rest. So the mean has a sampling variance of its own, `mean_variance`. The
    average of the scenarios' variances bounds it, and stands in for it where it is not known.
    """

    weights: np.ndarray  # scenarios
    failures: np.ndarray
    samples: int
    noise_variance: np.ndarray  # studies
    plug_in: np.ndarray  # studies: the share of points at which the predictor fails
    variances: np.ndarray | None = None  # of each scenario's risk, unless it is a plain count's
    probits: np.ndarray = field(default_factory=CELL_PROBITS.copy)  # Φ⁻¹ of each one's rank
    sampler: str = "plain"  # "rare" if the points of any study had weights
    mean_variance: np.ndarray | float = np.inf  # studies; infinite where it is not known

    NEGLIGIBLE = NEGLIGIBLE_RISK

    @classmethod
    def from_count(cls, failures: np.ndarray, samples: int) -> Self:
        """Return the estimate of one scenario, in which `failures` of `samples` points fail."""
        zero, share = np.zeros_like(failures), failures / samples
        return cls(np.ones(1), failures[..., None], samples, zero, share, None, np.zeros(1))

    @classmethod
    def from_risks(cls, risks: np.ndarray, variance: float, samples: int, sampler: str) -> Self:
        """Return the estimate of equally likely risks, whose mean has this sampling variance."""
        mean = np.array(risks.mean())
        alone = cls(np.ones(1), mean[None] * samples, samples, 0 * mean, mean, None, np.zeros(1))
        estimate = alone.over_paths(risks * samples)
        relative = estimate.failures / max(mean * samples, LEAST_RISK)
        return replace(estimate, variances=variance * relative, sampler=sampler)

    def with_variance(self, added: np.ndarray) -> Self:
        """Return the estimate whose counts have these variances as well, `scenarios`.

        Its counts then include the Beta distributions' prior of one point.
        """
        variances = self._sampling_variances() + added / self.samples**2
        return replace(self, failures=self._means() * self.samples, variances=variances)

    def share(self) -> np.ndarray:
        """Return ΣM/N, the mean without the Beta distributions' prior."""
        return (self.failures @ self.weights / self.samples).clip(0, 1)

    def effective_samples(self) -> float:
        """Return how many plain points would have the same sampling error."""
        if self.variances is None:
            return self.samples
        mean = float(self._means() @ self.weights)
        return max(mean * (1 - mean) / float(self.sampling_std()) ** 2, 1)

    def effective_failures(self) -> np.ndarray:
        """Return how many failing plain points would give the same relative sampling error."""
        if self.variances is None:
            return self.failures @ self.weights
        mean = self._means() @ self.weights
        return np.where(mean <= NEGLIGIBLE_RISK, 0, (mean / self.sampling_std()) ** 2)

    def over_paths(self, failures: np.ndarray) -> Self:
        """Return the estimate whose scenarios are paths, with these counts."""
        count = len(failures)
        probits = special.ndtri((np.arange(count) + 0.5) / count)
        return self._with_scenarios(np.full(count, 1 / count), -np.sort(-failures), probits)

    def _with_scenarios(
        self, weights: np.ndarray, failures: np.ndarray, probits: np.ndarray
    ) -> Self:
        """Return the estimate with other scenarios. Any variances are interpolated by the count."""
        variances = self.variances
        if variances is not None:
            variances = np.interp(failures, self.failures[::-1], variances[::-1])
        return replace(
            self, weights=weights, failures=failures, probits=probits, variances=variances
        )

    def share_at(self, probit: float) -> np.ndarray:
        """Return R(α) for α = Φ(probit)."""
        return self.failures @ self._nearness(probit) / self.samples

    def at(self, probit: float) -> Self:
        """Return the estimate of the one scenario α = Φ(probit)."""
        nearness = self._nearness(probit)[:, None]
        return replace(
            self,
            weights=np.ones(1),
            failures=self.failures @ nearness,
            variances=None if self.variances is None else self.variances @ nearness,
            probits=np.zeros(1),
            mean_variance=np.inf,
        )

    def far_tail_share(self) -> float:
        """Return the share of the mean that comes from points with M below 1%."""
        level = self.share_at(special.ndtri(0.01)) * self.samples
        excess = np.maximum(self.failures - level, 0) @ self.weights
        return float(excess / (self.failures @ self.weights + (self.variances is None) + 1e-300))

    def scaled_by(self, risks: np.ndarray, weights: np.ndarray) -> Self:
        """Add the uncertainty about measured laws, given the mean risk under each sample of them.

        Each scenario's risk is multiplied by each sample's risk over their weighted mean. Above a
        risk of 1/2, the yields are scaled instead. The products are pooled into the cells of α
        again, and so are their sampling variances.
        """
        means, mean = self._means(), float(self._means() @ self.weights)
        flip = (lambda x: 1 - x) if mean > 0.5 else (lambda x: x)
        ratios = flip(risks.clip(0, 1))
        ratios = ratios / max(ratios @ weights, 1e-300)
        products = np.outer(flip(means), ratios).ravel()
        order = products.argsort()
        masses = np.outer(self.weights, weights).ravel()[order]
        below = np.append(0, masses.cumsum())

        def pooled(values: np.ndarray) -> np.ndarray:
            sums = np.append(0, (masses * values.ravel()[order]).cumsum())
            return np.diff(np.interp(NODES, below / below[-1], sums)) / Histogram.WIDTHS

        shares = flip(pooled(products).clip(LEAST_RISK, 1))
        variances = pooled(np.outer(self._sampling_variances(), ratios**2)).clip(0)
        falling = shares.argsort()[::-1]
        return replace(
            self,
            weights=Histogram.WIDTHS,
            failures=shares[falling] * self.samples,
            variances=variances[falling],
            probits=CELL_PROBITS,
            mean_variance=self.sampling_std() ** 2,
        )

    @classmethod
    def joined(cls, parts: Sequence[Self], shape: tuple[int, ...]) -> Self:
        """Return the estimate of a batch of this shape, from consecutive slices of it.

        The `parts` must have the same scenarios and the same number of samples.
        """
        weighted = any(part.variances is not None for part in parts)

        def join(arrays: Iterable[np.ndarray], *trailing: int) -> np.ndarray:
            return np.concatenate([np.ravel(x) for x in arrays]).reshape(*shape, *trailing)

        return replace(
            parts[0],
            failures=join((p._means() * p.samples if weighted else p.failures for p in parts), -1),
            noise_variance=join(part.noise_variance for part in parts),
            plug_in=join(part.plug_in for part in parts),
            variances=join((p._sampling_variances() for p in parts), -1) if weighted else None,
            sampler="rare" if weighted else "plain",
            mean_variance=join(part.sampling_std() ** 2 for part in parts),
        )

    def with_studies(self, where: np.ndarray, parts: Sequence[Self]) -> Self:
        """Return the estimate in which `parts` replace the studies that the mask `where` marks."""
        failures, variances = self._means() * self.samples, self._sampling_variances()
        noise, plug_in = self.noise_variance.copy(), self.plug_in.copy()
        failures[where] = [part._means() * self.samples for part in parts]
        variances[where] = [part._sampling_variances() for part in parts]
        noise[where] = [part.noise_variance for part in parts]
        plug_in[where] = [part.plug_in for part in parts]
        mean_variance = np.array(self.sampling_std() ** 2)
        mean_variance[where] = [part.sampling_std() ** 2 for part in parts]
        sampler = "rare" if any(each.sampler == "rare" for each in (self, *parts)) else "plain"
        return replace(
            self,
            failures=failures,
            variances=variances,
            noise_variance=noise,
            plug_in=plug_in,
            sampler=sampler,
            mean_variance=mean_variance,
        )

    def of_study(self, place: tuple[int, ...]) -> Self:
        """Return the estimate of one study of a batch."""
        shape = self.failures.shape[:-1]
        return replace(
            self,
            failures=self.failures[place],
            noise_variance=np.asarray(np.broadcast_to(self.noise_variance, shape)[place]),
            plug_in=np.asarray(np.broadcast_to(self.plug_in, shape)[place]),
            variances=None if self.variances is None else self.variances[place],
            mean_variance=np.broadcast_to(self.mean_variance, shape)[place],
        )

    def in_common_form(self) -> "Estimate":
        """Return the same distribution in a form that can be `joined` with any other study's.

        It is of the risk, with variances, and its counts are out of a nominal number of points.
        """
        return replace(
            Estimate(**vars(self)),
            failures=self._means() * NOMINAL,
            samples=NOMINAL,
            variances=self._sampling_variances(),
            mean_variance=self.sampling_std() ** 2,
        )

    def plus(self, other: Self) -> Self:
        """Return the estimate of one study with another risk added to every scenario."""
        mixture = other.mixture()
        failures = (self._means() + mixture.mean()).clip(max=1) * self.samples
        variances = self._sampling_variances() + mixture.std() ** 2
        of_mean = self.sampling_std() ** 2 + mixture.std() ** 2
        return replace(self, failures=failures, variances=variances, mean_variance=of_mean)

    def blanked(self, where: np.ndarray) -> Self:
        """Return the estimate that has NaN for these studies."""
        blank = np.where(where, np.nan, 0)
        return replace(
            self, failures=self.failures + blank[..., None], plug_in=self.plug_in + blank
        )

    def _nearness(self, probit: float) -> np.ndarray:
        """Return the weights, `scenarios`, that interpolate linearly at α = Φ(probit)."""
        places = np.arange(len(self.probits))
        return np.maximum(1 - np.abs(places - np.interp(probit, self.probits, places)), 0)

    def mixture(self) -> BetaMixture:
        """Return the distribution of the risk, with one Beta component for each scenario."""
        means = self._means()
        # A cell stands for a range of α. Spread over it, the density has no spike for each.
        gaps = np.abs(np.diff(means, prepend=means[..., :1], append=means[..., -1:]))
        spread = np.minimum(gaps[..., 1:], gaps[..., :-1]) / 2
        variances = self._sampling_variances() + spread**2 + self.noise_variance[..., None]
        return BetaMixture.matching(self.weights, means, variances)

    def model_std(self) -> np.ndarray:
        """Return the std that is due to the model, `studies`: the scenarios and the noise level."""
        means = self._means()
        deviations = means - (means @ self.weights)[..., None]
        return np.sqrt(deviations**2 @ self.weights + self.noise_variance)

    def sampling_std(self) -> np.ndarray:
        """Return the std of the mean that is due to the finite number of points, `studies`."""
        least, most = self._least_variances(), self._sampling_variances()
        return np.sqrt(np.clip(self.mean_variance, least @ self.weights, most @ self.weights))

    def shortfall(self, precision: float) -> float:
        """Return the largest of the `shortfalls` of the studies."""
        return float(self.shortfalls(precision).max())

    def shortfalls(self, precision: float) -> np.ndarray:
        """Return the factor by which each study's samples must grow for their error not to matter.

        It matters while it shapes the 90% interval, and exceeds `precision` times the smaller of
        the risk and the yield.
        """
        z = special.ndtri(0.95)
        width = self.failures @ (self._nearness(-z) - self._nearness(z)) / self.samples / (2 * z)
        model = np.sqrt(width**2 + self.noise_variance)
        mean = self._means() @ self.weights
        allowed = np.maximum(NEGLIGIBLE_SAMPLING * model, precision * np.minimum(mean, 1 - mean))
        factors = np.nan_to_num((self.sampling_std() / allowed) ** 2)
        return np.where(mean > self.NEGLIGIBLE, factors, 0)

    def _means(self) -> np.ndarray:
        """Return the mean risk in each scenario, `studies x scenarios`."""
        if self.variances is None:
            return (self.failures + 1) / (self.samples + 2)
        shares = self.failures / self.samples
        # No sample proves a risk of 0 or 1: the floor is one point's part in the mean.
        floor = np.maximum(shares @ self.weights / self.samples, LEAST_RISK)
        return shares.clip(floor[..., None], 1 - 1 / (self.samples + 2))

    def _least_variances(self) -> np.ndarray:
        """Return the variance of one point's part in each scenario, which no weights can cancel."""
        return (self._means() / self.samples) ** 2 + LEAST_RISK**2

    def _sampling_variances(self) -> np.ndarray:
        if self.variances is not None:
            return self.variances + self._least_variances()
        means = self._means()
        return means * (1 - means) / (self.samples + 3)


class YieldEstimate(Estimate):
    """The estimate of a risk near 1, whose counts are those of the points that pass."""

    NEGLIGIBLE = 2 * LEAST_YIELD

    @classmethod
    def of(cls, passing: Estimate) -> Self:
        return cls(**vars(passing) | {"plug_in": 1 - passing.plug_in})

    def share_at(self, probit: float) -> np.ndarray:
        return 1 - super().share_at(-probit)

    def at(self, probit: float) -> Self:
        return super().at(-probit)

    def far_tail_share(self) -> float:
        return 0.0

    def in_common_form(self) -> Estimate:
        passing = super().in_common_form()
        return replace(
            passing,
            weights=passing.weights[::-1],
            failures=NOMINAL - passing.failures[::-1],
            variances=self._sampling_variances()[::-1],
            probits=-passing.probits[::-1],
        )

    def mixture(self) -> BetaMixture:
        passing = super().mixture()
        return BetaMixture(passing.weights, passing.b, passing.a)

    def _means(self) -> np.ndarray:
        return super()._means().clip(LEAST_YIELD)


@dataclass(frozen=True)
class RowEstimate:
    """All that is known of the risk of one row of a failure event."""

    asked: Estimate  # over the tolerance α or over paths, as the user asked
    pointwise: Estimate  # over α
    with_laws: Estimate | None = None  # `asked`, with the uncertainty about measured laws
    stalled: bool | np.ndarray = False  # whether a search for failures stalled; or in which studies

    @property
    def whole(self) -> Estimate:
        """The estimate that has every source of uncertainty."""
        return self.with_laws or self.asked

    @classmethod
    def joined(cls, parts: Sequence[Self], shape: tuple[int, ...]) -> Self:
        whole = parts[0]._each(lambda _, same: Estimate.joined(same, shape), parts)
        each = [np.broadcast_to(x.stalled, x.asked.failures.shape[:-1]).ravel() for x in parts]
        return replace(whole, stalled=np.concatenate(each).reshape(shape))

    def with_studies(self, where: np.ndarray, parts: Sequence[Self]) -> Self:
        stalled = np.broadcast_to(self.stalled, where.shape).copy()
        stalled[where] |= np.array([np.any(part.stalled) for part in parts], bool)
        whole = self._each(lambda own, same: own.with_studies(where, same), parts)
        return replace(whole, stalled=stalled)

    def blanked(self, where: np.ndarray) -> Self:
        return self._each(lambda own, _: own.blanked(where), ())

    def without_sampling_error(self) -> Self:
        """Return the estimate for inputs that do not vary, for which any point is exact."""
        asked, pointwise = (
            replace(x, variances=0 * x.failures) for x in (self.asked, self.pointwise)
        )
        return replace(self, asked=asked, pointwise=pointwise)

    def of_study(self, place: tuple[int, ...]) -> Self:
        stalled = bool(np.broadcast_to(self.stalled, self.asked.failures.shape[:-1])[place])
        return replace(self._each(lambda own, _: own.of_study(place), ()), stalled=stalled)

    @classmethod
    def stacked(cls, parts: Sequence[Self | None]) -> Self:
        """Return the estimate of studies that were integrated apart. None gives NaN."""
        known = [part for part in parts if part is not None]

        def stack(pick: Callable[[Self], Estimate]) -> Estimate:
            each = [pick(part or known[0]).in_common_form() for part in parts]
            whole = Estimate.joined(each, (len(parts),))
            sampler = "rare" if any(own.sampler == "rare" for own in each) else "plain"
            return replace(whole, sampler=sampler).blanked(np.array([x is None for x in parts]))

        with_laws = stack(lambda x: x.whole) if all(x.with_laws for x in known) else None
        asked, pointwise = stack(lambda x: x.asked), stack(lambda x: x.pointwise)
        return cls(asked, pointwise, with_laws, np.array([bool(x and x.stalled) for x in parts]))

    def mirrored(self) -> Self:
        """Return the estimate of the risk, given that this one is of the yield."""
        asked, pointwise = YieldEstimate.of(self.asked), YieldEstimate.of(self.pointwise)
        with_laws = self.with_laws and YieldEstimate.of(self.with_laws)
        return type(self)(asked, pointwise, with_laws, self.stalled)

    def with_unseen(self, bound: Estimate) -> Self:
        """Add failures that the points of one study could not see, of which `bound` is known."""
        asked, pointwise = self.asked.plus(bound), self.pointwise.plus(bound)
        return type(self)(asked, pointwise, self.with_laws and self.with_laws.plus(bound), True)

    def _each(
        self, change: Callable[[Estimate, list[Estimate]], Estimate], others: Sequence[Self]
    ) -> Self:
        """Apply `change` to each estimate, and to its counterparts in `others`.

        This serves batches, which have no paths, so `pointwise` is the same as `asked`.
        """
        asked = change(self.asked, [other.asked for other in others])
        with_laws = self.with_laws and change(self.with_laws, [other.whole for other in others])
        return type(self)(asked, asked, with_laws, self.stalled)
