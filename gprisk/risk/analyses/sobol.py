"""Sobol' indices of the outputs and of the failure indicator, under each posterior path.

Two samples A and B, and their mixtures in one input, give the pick-and-freeze estimates of
Saltelli and Jansen. For the indicator only failing points of A count, so A may be weighted.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gprisk.caveats import Caveat, WithWarnings, warn
from gprisk.errors import InputError, check_choice
from gprisk.models.predictive.mapped import Mapped
from gprisk.models.predictive.protocol import ValuePaths
from gprisk.numerics.arguments import MAX_PATHS, check_count, check_level
from gprisk.numerics.progress import Progress, with_progress
from gprisk.numerics.random_stream import RandomStream
from gprisk.numerics.sobol import MAX_POINTS, Sobol
from gprisk.numerics.spread import mean_and_std
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.events.spec import any_spec
from gprisk.risk.rare.steering import over_inputs, steered_inputs
from gprisk.risk.sampling.caveats import problem_caveats, stall_caveats
from gprisk.risk.sampling.integrator import Integrator
from gprisk.risk.sampling.points.blocks import PointBlock
from gprisk.risk.sampling.policy import Sampling, integrator_for
from gprisk.risk.sampling.sweep import Sums, block_size, sweep

USUAL_SAMPLES, USUAL_PATHS = 2**12, 64
LEAST_FAILING_SHARE = 1 / 8
"""The indicator's indices rest on the failing points alone, so many must fail."""

MOST_MIXED, LEAST_SAMPLES = 2**18, 128
"""Each sample is mixed in each input. With many that matter, the default samples of a fitted model
are halved until there are at most so many mixtures."""

MOST_VALUES = 2**23
"""The most numbers in the mixtures that are formed at once."""

ORDERS = ("first", "total")


class Shares(NamedTuple):
    """The Sobol' indices of one output, or of the failure indicator."""

    by_path: Tensor  # paths x orders x inputs
    sampling_std: Tensor  # orders x inputs


@dataclass(frozen=True, repr=False, eq=False)
class SobolIndices(WithWarnings):
    """Sobol' indices, `outputs x inputs`. With specs, the last output is "failure".

    `first` is an input's share on its own, and `total` includes its interactions. A category's
    share is that of the differences among its levels. Constants are left out. An input that
    the model has set aside has the indices 0.
    """

    outputs: tuple[str, ...]
    names: tuple[str, ...]
    warnings: tuple[Caveat, ...]
    _by_path: Tensor  # paths x outputs x orders x inputs
    _sampling_std: Tensor

    @property
    def first(self) -> Tensor:
        """Each input's first-order index: the share of the variance that it explains alone."""
        return self._centre[:, 0].clamp(0, 1)

    @property
    def total(self) -> Tensor:
        """Each input's total index, which includes all of its interactions."""
        return self._centre[:, 1].clamp(0, 1)

    def interval(self, level: float = 0.9, order: str = "total") -> tuple[Tensor, Tensor]:
        """Return the interval of the "first" or "total" indices: model and sampling together."""
        check_choice("order", order, ORDERS)
        tail = (1 - check_level("level", level)) / 2
        tails = self._by_path.new_tensor([tail, 1 - tail])
        z = torch.special.ndtri(tails).view(2, 1, 1, 1)
        model = (self._by_path.nanquantile(tails, 0) - self._centre).nan_to_num(0)
        ends = self._centre + z.sign() * torch.hypot(model, z * self._sampling_std)
        low, high = ends[:, :, ORDERS.index(order)].clamp(0, 1)
        return low, high

    def to_dict(self) -> dict[str, Any]:
        """Return the figures as plain numbers, lists and text, which JSON can hold."""
        columns = {order: getattr(self, order).tolist() for order in ORDERS}
        for order in ORDERS:
            columns[f"{order}_interval"] = torch.stack(self.interval(0.9, order), -1).tolist()
        return {
            output: {
                name: {key: column[row][at] for key, column in columns.items()}
                for at, name in enumerate(self.names)
            }
            for row, output in enumerate(self.outputs)
        }

    def __repr__(self) -> str:
        lines = []
        for output, totals in zip(self.outputs, self.total.tolist(), strict=True):
            ranked = sorted(zip(totals, self.names, strict=True), reverse=True)[:5]
            lines.append(f"  {output}: " + ", ".join(f"{name} {x:.2f}" for x, name in ranked))
        return "SobolIndices(total\n" + "\n".join(lines) + "\n)"

    @property
    def _centre(self) -> Tensor:
        return self._by_path.nanquantile(0.5, 0).nan_to_num(0)


@with_progress("Sobol' indices")
def sobol_indices(
    model: Any,
    inputs: Any,
    specs: Any = None,
    *,
    corners: Mapping[str, Mapping[str, Any]] | None = None,
    samples: int | None = None,
    paths: int | None = None,
    sampler: str = "auto",
    seed: int = 0,
    progress: Progress | bool | None = None,
) -> SobolIndices:
    """Return first-order and total Sobol' indices of each output's smooth response.

    Args:
        model: A fitted model, or anything else that `failure_risk` takes.
        inputs: The laws of its inputs, which must be independent.
        specs: One `Spec` or several, for the indices of the failure indicator as well.
        corners: As in `failure_risk`. An output's indices are then shares of its variance summed
            over the corners, and the indicator is that of failing at any.
        samples: Points in each of the two samples; 4,096 by default, and fewer if a fitted model
            depends on more than 64 inputs.
        paths: Posterior paths, which give the model's error; 64 by default.
        sampler: For the indicator: "plain", "rare" or "auto", as in `failure_risk`.
        seed: Decides the points and the paths.
        progress: By default, long work draws a bar on a terminal or in a notebook. False draws
            none. A function is called instead, with the outputs done and their number.
    """
    problem = RiskProblem.of(
        model, inputs, any_spec(0) if specs is None else specs, corners=corners
    )
    problem.check_single("Sobol' indices")
    problem.check_varies()
    problem.check_independent("Sobol' indices")
    if problem.model.path_budget:
        raise InputError("Sobol' indices need paths at many points. Fit with a built-in kernel.")
    asked, varied = problem, steered_inputs(problem)
    whole, problem = asked.inputs, over_inputs(asked, varied)
    samples = _usual_samples(problem) if samples is None else samples
    samples = check_count("samples", samples, most=MAX_POINTS)
    count = check_count("paths", USUAL_PATHS if paths is None else paths, most=MAX_PATHS)
    least = LEAST_FAILING_SHARE * samples
    sampling = Sampling(seed, sampler, samples, least, paths=count, law_draws=0)
    dimension, outputs = len(problem.inputs.names), problem.model.output_count
    sobol = Sobol(2 * dimension, sampling.seed, problem.device)
    block = block_size(problem.device, count * dimension // 2 + 1)
    labels = list(problem.model.output_names or map(str, range(outputs)))

    shares, varies = [], [True] * outputs
    if problem.model.runs is not None:  # the paths of a constant are rounding noise
        Y = problem.model.runs.Y
        varies = (mean_and_std(Y.where(~Y.isnan(), Y.nanmedian(0).values))[1] > 0).tolist()
    for output in range(outputs):
        values = problem.model.value_paths(output, count, sampling.seed)
        each: list[ValuePaths] = [Mapped(values, x.placed) for x in problem.corners] or [values]
        sums = [sweep(partial(_of_output, problem, sobol, x), range(samples), block) for x in each]
        shares.append(_output_shares(sums, samples, varies[output]))
        if callable(progress):
            progress(output + 1, outputs + (specs is not None))
    caveats = [*problem_caveats(asked, sampling, limits=specs is not None)]
    if specs is not None:
        integrator = integrator_for(problem, sampling)
        caveats += stall_caveats(integrator.stalled)
        fails = partial(_failures_by_path, integrator, count)
        work = partial(_of_failure, integrator, sobol, fails)
        shares.append(_failure_shares(sweep(work, range(samples), block), samples))
        labels.append("failure" if "failure" not in labels else "failure of any spec")
    kept = [at for at, role in enumerate(whole.roles.values()) if role != "constant"]

    def among_all(indices: Tensor) -> Tensor:
        found = indices.new_zeros(*indices.shape[:-1], len(whole.names))
        found[..., varied] = indices
        return found[..., kept]

    return SobolIndices(
        tuple(labels),
        tuple(name for name, role in whole.roles.items() if role != "constant"),
        warn(caveats),
        among_all(torch.stack([each.by_path for each in shares], 1)),
        among_all(torch.stack([each.sampling_std for each in shares])),
    )


def _usual_samples(problem: RiskProblem) -> int:
    if problem.model.runs is None:
        return USUAL_SAMPLES
    allowed = MOST_MIXED >> (len(problem.inputs.names) - 1).bit_length()
    return max(min(USUAL_SAMPLES, allowed), LEAST_SAMPLES)


def _mixed(problem: RiskProblem, values: ValuePaths, base: Tensor, other: Tensor) -> Tensor:
    """Return the values at `base` with each input in turn from `other`, `paths x D x m`."""
    swapped = torch.eye(base.shape[-1], dtype=torch.bool, device=base.device)[:, None]
    each = swapped.split(max(MOST_VALUES // (len(base) * len(problem.places)), 1))
    parts = [values(problem.model_points(other.where(x, base).flatten(0, 1))) for x in each]
    return torch.cat(parts, 1).unflatten(1, (base.shape[-1], len(base)))


def _sums(first: Tensor, total: Tensor, **others: Tensor) -> Sums:
    """Return the sums and the sums of squares of the estimators' terms, each `paths x D x m`."""
    terms = torch.stack([first, total], 1)
    return Sums(terms=terms.sum(-1), squares=terms.square().sum(-1), **others)


def _shares(sums: Sums, samples: int, variance: Tensor) -> Shares:
    """Divide the mean terms by each path's `variance`, `paths`, to give the indices."""
    means, variance = sums["terms"] / samples, variance[:, None, None]
    std = ((sums["squares"] / samples - means.square()).clamp_min(0) / samples).sqrt() / variance
    return Shares(means / variance, std.nanquantile(0.5, 0).nan_to_num(0))


def _of_output(
    problem: RiskProblem, sobol: Sobol, values: ValuePaths, start: int, count: int
) -> Sums:
    """Return one block's pick-and-freeze sums for an output."""
    a, b = (problem.inputs.from_uniform(u) for u in sobol.block(start, count).chunk(2, -1))
    fixed = problem.inputs.from_uniform(sobol.block(0, 64).chunk(2, -1)[0])
    centre = values(problem.model_points(fixed)).mean(-1, keepdim=True)
    at_a, at_b = (values(problem.model_points(x)) - centre for x in (a, b))
    change = _mixed(problem, values, a, b) - (centre + at_a)[:, None]
    both = torch.cat([at_a, at_b], -1)
    moments = torch.stack([both.sum(-1), both.square().sum(-1)]) / 2
    return _sums(at_b[:, None] * change, change.square() / 2, moments=moments)


def _output_shares(by_corner: list[Sums], samples: int, varies: bool) -> Shares:
    moments = (sums["moments"] / samples for sums in by_corner)
    variance = torch.stack([square - mean.square() for mean, square in moments]).sum(0)
    each = [_shares(x, samples, variance if varies else variance * torch.nan) for x in by_corner]
    return Shares(*(torch.stack(parts).sum(0) for parts in zip(*each, strict=True)))


def _failures_by_path(integrator: Integrator, count: int, points: Tensor) -> Tensor:
    """Return whether the system fails, under each path and at each point, `paths x m`."""
    failure, tiles = integrator.evaluate(points)
    fails = failure.system.repeat(count, 1)
    for tile in tiles:
        fails.index_copy_(1, tile.at, tile.system)
    return fails


def _of_failure(
    integrator: Integrator, sobol: Sobol, fails: ValuePaths, start: int, count: int
) -> Sums:
    """Return one block's pick-and-freeze sums for the failure indicator."""
    problem, block = integrator.problem, integrator.points.block(start, count)
    own, u = sobol.block(start, count).chunk(2, -1)
    if block.weights is None:  # two Sobol sequences would not be independent; two halves of one are
        block = PointBlock(problem.inputs.from_uniform(own), own)
    else:
        random = RandomStream(integrator.seed, "second sample", u.device)
        u = random.skip(start * u.shape[-1]).uniform(*u.shape).clamp_min(1e-15)
    b = problem.inputs.from_uniform(u)
    at_a, weights = fails(problem.model_points(block.values)), block.weights_or_ones()
    matter = at_a.amax(0) > 1e-6
    matter[0] = True
    a, b, at_a, weights = block.values[matter], b[matter], at_a[:, None, matter], weights[matter]
    at_b = fails(problem.model_points(b))[:, None]
    first = weights * at_a * (_mixed(problem, fails, b, a) - at_b)
    total = weights * (at_a - _mixed(problem, fails, a, b)).relu()
    return _sums(first, total, failures=at_a[:, 0] @ weights)


def _failure_shares(sums: Sums, samples: int) -> Shares:
    risk = sums["failures"] / samples
    return _shares(sums, samples, risk * (1 - risk))
