"""The risk as a function of one input: POD and fragility curves (Iooss and Le Gratiet, §3).

`risk_curve` integrates over the other inputs at each value of a grid, under each posterior path.
Its result, `RiskCurve`, gives the bands, the crossings such as a90/95, and the integral over a law
for that input.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from gprisk.caveats import Caveat, WithWarnings, warn, warnings_record
from gprisk.errors import InputError, check_choice
from gprisk.inputs.laws import as_law
from gprisk.numerics.arguments import MAX_PATHS, check_count, check_level
from gprisk.numerics.progress import Progress, with_progress
from gprisk.numerics.sobol import MAX_POINTS
from gprisk.risk.analyses import bands
from gprisk.risk.analyses.classic import ClassicFit, classic_fit
from gprisk.risk.analyses.grids import along_grid, as_grid
from gprisk.risk.events.event import SYSTEM
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.events.spec import Spec
from gprisk.risk.sampling.caveats import grid_caveats, problem_caveats
from gprisk.risk.sampling.distribution import RiskDistribution
from gprisk.risk.sampling.estimate import Estimate, RowEstimate
from gprisk.risk.sampling.integrator import Integrator
from gprisk.risk.sampling.policy import Sampling, integrators_for

USUAL_SAMPLES, USUAL_PATHS = 2**13, 1000
SOURCES = ("total", "model", "sampling")
LEAST_CURVES = 1000
"""The total band rests on at least this many curves. Fewer paths are repeated, each time with
another sampling error."""

PILOT, UNSEEN_SHARE = 512, 1e-3
"""At each abscissa, the points at which no path is evaluated carry at most this share of the risk,
as judged from so many points."""


class Shortfall(NamedTuple):
    """The end of the grid at which a curve should be highest, and its height there."""

    at: float
    height: float
    is_beyond_the_runs: bool  # whether the level is kept as far as the runs go


@dataclass(frozen=True, repr=False, eq=False)
class RiskCurve(WithWarnings):
    """The probability that a spec is broken, at each value of the input `along`.

    Attributes:
        classic: The standard regression on the same runs, if there is one spec with one limit.
        noise: Whether the outputs' noise was "counted" or "excluded", or "none".
    """

    along: str
    grid: Tensor
    mean: Tensor
    classic: ClassicFit | None
    samples: int
    noise: str
    warnings: tuple[Caveat, ...]
    _paths: np.ndarray  # paths x grid
    _sizes: np.ndarray  # grid: the number of plain points that would have the same error
    _sampler: str  # "rare" if the points at any abscissa had weights
    _run_range: tuple[float, float] | None  # of `along`, if the model has runs

    def band(
        self, level: float = 0.9, source: str = "total", *, simultaneous: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Return the ends of the band for the "model"'s error, the "sampling" error, or both.

        It holds the curve at each abscissa with the probability `level`; if `simultaneous`, at
        all of them at once.
        """
        low, high = self._band(check_level("level", level), source, simultaneous)
        return self.mean.new_tensor(low), self.mean.new_tensor(high)

    def crossing(self, probability: float, confidence: float | None = None) -> float | None:
        """Return where the curve reaches `probability` and keeps it, or None if it does not.

        A rising curve must keep it up to the end of the grid, and a falling one from its start.

        With a `confidence`, it is where the one-sided lower band does: a90/95 is
        `crossing(0.9, 0.95)`. Any band widens beyond the runs, so there it is enough that the mean
        curve keeps the level.
        """
        grid, rising = self.grid.cpu().numpy(), self._rises
        level = check_level("probability", probability)
        of_mean = bands.crossing(grid, self._mean, level, rising=rising)
        if confidence is None:
            return of_mean
        band = self._one_sided(confidence)
        found = bands.crossing(grid, band, level, rising=rising)
        if found is None and of_mean is not None and self._run_range is not None:
            return bands.crossing(grid, band, level, rising=rising, until=self._run_range[rising])
        return found

    def integrate(self, law: Any) -> RiskDistribution:
        """Return the risk when `along` follows a SciPy law, such as a hazard or a flaw size.

        Beyond the grid, the curve is taken to stay at its last value.
        """
        law, grid = as_law(self.along, law), self.grid.cpu().numpy()
        if len(grid) < 2:
            raise InputError(
                "integrate: the curve has one abscissa. Give risk_curve a longer grid."
            )
        order = np.argsort(grid)
        edges = np.interp(np.arange(32 * len(grid) - 31) / 32, np.arange(len(grid)), grid[order])
        below, above = law.cdf(edges), law.sf(edges)
        inside = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))
        masses = np.concatenate([below[:1], inside, above[-1:]])
        places = np.concatenate([edges[:1], (edges[1:] + edges[:-1]) / 2, edges[-1:]])
        errors = np.sqrt(self._mean * (1 - self._mean) / self._sizes)
        curves = np.vstack([self._mean, errors, self._paths])[:, order]
        mean, error, *each = PchipInterpolator(grid[order], curves, axis=1)(places) @ masses
        first, last = self._mean[order[[0, -1]]]
        caveats = []
        if below[0] * min(first, 1 - first) + above[-1] * min(last, 1 - last) > 0.02 * mean:
            caveats.append(
                Caveat(
                    "law_outside_the_grid",
                    f'{below[0] + above[-1]:.2%} of the law of "{self.along}" lies beyond the '
                    "grid, where the curve has not levelled off. Widen the grid.",
                )
            )
        # A mean far below one in `paths` may be carried by none of them.
        risks = np.array(each) if np.mean(each) > 1e-300 else np.ones(len(each))
        risks = risks * (mean / np.mean(risks))
        estimate = Estimate.from_risks(risks.clip(0, 1), error**2, self.samples, self._sampler)
        return RiskDistribution(
            RowEstimate(estimate, estimate),
            self.mean.device,
            noise=self.noise,
            warnings=self.warnings + warn(caveats),
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the figures as plain numbers, lists and text, which JSON can hold."""

        def ends(band: tuple[Tensor, Tensor]) -> dict[str, list[float]]:
            return {"lower": band[0].tolist(), "upper": band[1].tolist()}

        return {
            "along": self.along,
            "grid": self.grid.tolist(),
            "mean": self.mean.tolist(),
            "level": 0.9,
            **ends(self.band(0.9)),
            **{source: ends(self.band(0.9, source)) for source in SOURCES[1:]},
            "simultaneous": ends(self.band(0.9, simultaneous=True)),
            **self.landmarks(),
            "classic": self.classic and self.classic.to_dict(),
            "samples": self.samples,
            "noise": self.noise,
            **warnings_record(self.warnings),
        }

    def landmarks(self) -> dict[str, float | None]:
        """Return a50, a90 and a90/95."""
        return {
            "a50": self.crossing(0.5),
            "a90": self.crossing(0.9),
            "a90_95": self.crossing(0.9, 0.95),
        }

    def __repr__(self) -> str:
        marks = (
            f"{name.replace('_', '/')} {'not reached' if at is None else format(at, '.4g')}"
            for name, at in self.landmarks().items()
        )
        return f"RiskCurve(along {self.along}, {len(self.grid)} points; {', '.join(marks)})"

    @cached_property
    def _mean(self) -> np.ndarray:
        return self.mean.cpu().numpy()

    @cached_property
    def _rises(self) -> bool:
        """Whether the curve rises among the runs. Far beyond them it falls back to the prior's."""
        grid, mean = self.grid.cpu().numpy(), self._mean
        places = np.unique(grid.clip(*self._run_range or (-np.inf, np.inf)))
        heights = np.interp(places, np.sort(grid), mean[np.argsort(grid)])
        if np.ptp(heights) > np.ptp(mean) / 2:
            grid, mean = places, heights
        return bool((grid - grid.mean()) @ mean >= 0)

    def _one_sided(self, confidence: float) -> np.ndarray:
        """Return the curve that the true one lies above with this probability, `grid`."""
        level = 2 * check_level("confidence", confidence) - 1
        return self._band(abs(level), "total", False)[int(level < 0)]

    @cached_property
    def _total(self) -> np.ndarray:
        """The paths with sampling error added, `curves x grid`.

        Each curve takes one quantile of that error throughout, since all abscissae share points.
        """
        curves = np.tile(self._paths, (-(-LEAST_CURVES // len(self._paths)), 1))
        levels = (np.arange(1, len(curves) + 1) * (5**0.5 - 1) / 2 % 1)[:, None]
        return bands.with_sampling_error(curves, self._sizes, levels)

    def _band(self, level: float, source: str, simultaneous: bool) -> np.ndarray:
        """Return the band's ends, `2 x grid`.

        Every band contains the mean curve, and the total band contains the other two.
        """
        check_choice("source", source, SOURCES)
        of_curves = bands.simultaneous_band if simultaneous else bands.pointwise_band
        tail = (1 - level) / 2 / (len(self._mean) if simultaneous else 1)
        ends = [self._mean[None]]
        if source != "model":
            tails = np.array([[tail], [1 - tail]])
            ends.append(bands.with_sampling_error(self._mean, self._sizes, tails))
        if source != "sampling":
            ends.append(of_curves(self._paths, level))
        if source == "total":
            ends.append(of_curves(self._total, level))
        every = np.vstack(ends)
        return np.stack([every.min(0), every.max(0)])


@with_progress("Sampling the curve")
def risk_curve(
    model: Any,
    inputs: Any,
    specs: Any,
    *,
    along: int | str,
    grid: Any,
    corners: Mapping[str, Mapping[str, Any]] | None = None,
    samples: int | None = None,
    paths: int | None = None,
    sampler: str = "auto",
    noise: bool | None = None,
    seed: int = 0,
    progress: Progress | bool | None = None,
) -> RiskCurve:
    """Return the probability that a spec is broken, as a function of the input `along`.

    For a probability of detection, a part "fails" when it is detected: give
    `Spec(upper=threshold)`. The mean curve is equation 6 of Iooss and Le Gratiet, with the
    Student distribution in place of the normal one.

    Args:
        model: A fitted model, or anything else that `failure_risk` takes.
        inputs: The laws of the other inputs, or None if there are none. A law for `along` is
            ignored, and may be left out when the model has names.
        specs: One `Spec` or several.
        along: The input's name or index.
        grid: Its values, in order.
        corners: Each corner's settings, by its name, as in `failure_risk`.
        samples: Points of the other inputs, the same at each abscissa; 8,192 by default.
        paths: Posterior paths, for the model's error; 1,000 by default.
        sampler: "plain", "rare", or "auto" to change at abscissae with too few failures.
        noise: Whether the outputs' noise counts, as in `failure_risk`.
        seed: Decides the points and the paths.
        progress: By default, long work draws a bar on a terminal or in a notebook. False draws
            none. A function is called instead, with the abscissae done and their number.
    """
    problem = RiskProblem.of(model, inputs, specs, noise, [along], corners)
    problem.check_single("A risk curve")
    grid = as_grid(grid, problem.device)
    usual = max((problem.model.path_budget or USUAL_SAMPLES * len(grid)) // len(grid), 1)
    samples = check_count("samples", usual if samples is None else samples, most=MAX_POINTS)
    samples = samples if problem.varies else 1
    paths = check_count("paths", USUAL_PATHS if paths is None else paths, most=MAX_PATHS)
    sampling = Sampling(seed, sampler, samples, paths=paths, law_draws=0)

    means, sizes, curves, samplers = [], [], [], set()
    for integrator in integrators_for(along_grid(problem, grid), sampling):
        tally = _with_open_tails(integrator, samples).tally(range(samples))
        estimate = integrator.rows(tally)[SYSTEM].pointwise
        means.append(float(estimate.share()))
        sizes.append(estimate.effective_samples() if problem.varies else np.inf)
        curves.append(tally.path_risks() or means[-1:])
        samplers.add(integrator.sampler)
        if callable(progress):
            progress(len(means), len(grid))
    (name,) = problem.held
    run = problem.runs_of(name)
    return RiskCurve(
        along=name,
        grid=grid,
        mean=grid.new_tensor(means),
        classic=_classic(problem),
        samples=samples,
        noise=problem.failure.noise(SYSTEM).treatment,
        warnings=warn([*problem_caveats(problem, sampling), *grid_caveats(problem, {name: grid})]),
        _paths=np.array(curves).T,
        _sizes=np.array(sizes),
        _sampler="rare" if "rare" in samplers else "plain",
        _run_range=None if run is None else (float(run.min()), float(run.max())),
    )


def lowest(curve: RiskCurve, confidence: float | None) -> float:
    """Return the least height of the curve, or of its one-sided band."""
    return float((curve._mean if confidence is None else curve._one_sided(confidence)).min())


def shortfall(curve: RiskCurve, probability: float, confidence: float | None) -> Shortfall | None:
    """Say where the curve, or its lower band, has fallen from a level that it had reached."""
    heights = curve._mean if confidence is None else curve._one_sided(confidence)
    grid = curve.grid.cpu().numpy()
    end = grid.argmax() if curve._rises else grid.argmin()
    if not heights[end] < probability <= heights.max():
        return None
    until = curve._run_range[curve._rises] if curve._run_range else None
    kept = bands.crossing(grid, heights, probability, rising=curve._rises, until=until)
    return Shortfall(float(grid[end]), float(heights[end]), kept is not None)


@torch.no_grad()
def _with_open_tails(integrator: Integrator, samples: int) -> Integrator:
    """Return the integrator whose paths are evaluated at all points that matter to its risk.

    A point whose M is tiny counts as M under every path. Far down the curve such points carry the
    whole risk, and the band would have no width.
    """
    paths = integrator.paths
    if paths is None:
        return integrator
    if not integrator.problem.varies:
        return replace(integrator, paths=replace(paths, decided=0.0))
    block = integrator.points.block(0, min(samples, PILOT))
    risks = integrator.probability(block.values)
    in_order, order = risks.sort()
    carried = (risks * block.weights_or_ones())[order].cumsum(0)
    needed = in_order.where(carried > UNSEEN_SHARE * carried[-1], 1).min()
    return replace(integrator, paths=replace(paths, decided=min(paths.decided, float(needed) / 2)))


def _classic(problem: RiskProblem) -> ClassicFit | None:
    """Return the classic fit to the model's runs, if there are runs and just one limit."""
    (spec, *others), runs = problem.event.specs, problem.model.runs
    sizes = problem.runs_of(*problem.held)
    if runs is None or sizes is None or others or not isinstance(spec, Spec) or spec.limits()[1:]:
        return None
    if problem.corners:  # the runs are at all of them, and none shows a part at each
        return None
    y = runs.Y[:, problem.event.system.leaves[0].output]
    along, outputs, points = (each[~y.isnan()].cpu().numpy() for each in (sizes, y, runs.X))
    limit = float(spec.limits()[0])
    return classic_fit(along, outputs, limit, fails_above=spec.lower is None, points=points)
