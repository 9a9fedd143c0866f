"""Perturbed-law indices (PLI): how the risk moves when one input's law is changed.

`pli` sweeps one set of points, and reweights them by f_δ/f for each perturbed law f_δ of
`inputs/tilts.py` (Iooss and Le Gratiet, §4). Its result, `Pli`, gives the indices, their intervals
and a ranking of the inputs.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gprisk.caveats import Caveat, WithWarnings, warn, warnings_record
from gprisk.errors import InputError, check_choice
from gprisk.inputs.joint import roles_of
from gprisk.inputs.tilts import FALLBACK, MOMENTS, Tilts, as_deltas, density_ratios, tilts
from gprisk.numerics.arguments import MAX_PATHS, as_tensor, check_count, check_level, find_column
from gprisk.numerics.devices import tile_size
from gprisk.numerics.progress import Progress, with_progress
from gprisk.numerics.sobol import MAX_POINTS
from gprisk.risk.analyses.grids import along_grid, as_grid
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.rare.steering import over_inputs, steered_inputs
from gprisk.risk.sampling.caveats import grid_caveats, problem_caveats
from gprisk.risk.sampling.integrator import Integrator
from gprisk.risk.sampling.levels import given_level, sums_by_level
from gprisk.risk.sampling.points.blocks import PointBlock
from gprisk.risk.sampling.policy import Sampling, integrators_for
from gprisk.risk.sampling.sweep import Sums, block_size, sweep

CONVENTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "symmetric": lambda ratio: torch.where(ratio >= 1, ratio - 1, 1 - 1 / ratio),
    "bounded": lambda ratio: (ratio - 1) / ratio.clamp_min(1),
    "relative": lambda ratio: ratio - 1,
}
"""The index as a function of ρ = P_δ/P. "symmetric" is that of otpod and of R's sensitivity
package, and "bounded" that of Iooss and Le Gratiet."""

USUAL_SAMPLES, USUAL_SAMPLES_ALONG, USUAL_PATHS = 2**17, 2**14, 200
MOST_VALUES = 2**25
"""With many inputs that matter, the default samples hold no more numbers than this."""

ENOUGH_FAILURES = 2000.0
"""A ratio of risks needs more failing points than a risk does."""

SET_ASIDE = "set_aside"
"""The method of an input on which the model does not depend."""

MAX_DELTAS = 1000
LEAST_EFFECTIVE, LEAST_EFFECTIVE_SHARE = 30.0, 0.02
"""Weights are degenerate when so few failing points, or so small a share, carry them."""

NEGLIGIBLE = 1e-9
"""Points that hold this share of a block's risk between them are not reweighted."""


@dataclass(frozen=True, repr=False, eq=False)
class Pli(WithWarnings):
    """Perturbed-law indices, `inputs x deltas`, with a last axis for `grid` if there is one.

    Attributes:
        deltas: As they were given: `deltas`, or `inputs x deltas` new values.
        methods: For each input, "tilt", or "normal_space" where no tilt exists and its normal
            score was perturbed instead. It is "set_aside" if the model does not depend on the
            input, whose index is then 0.
        baseline: The risk P under the laws as they stand.
        probability: The risk P_δ under each perturbed law.
        given_level: For each category, the risk given each of its levels. A category has no mean to
            move, so it is not among the `names`, and nor is a constant.
    """

    names: tuple[str, ...]
    deltas: Tensor
    moment: str
    convention: str
    methods: dict[str, str]
    along: str | None
    grid: Tensor | None
    baseline: Any
    probability: Tensor
    warnings: tuple[Caveat, ...]
    _log_ratio: Tensor
    _sampling_std: Tensor  # of log ρ
    _by_path: Tensor | None  # log ρ under each path, along a first axis; NaN where it has none
    given_level: dict[str, dict[Any, Any]] = field(default_factory=dict)

    @property
    def index(self) -> Tensor:
        """The index under this result's `convention`."""
        return self.index_by(self.convention)

    def index_by(self, convention: str) -> Tensor:
        """Return the index as "symmetric", "bounded" or "relative" defines it."""
        check_choice("convention", convention, CONVENTIONS)
        return CONVENTIONS[convention](self._log_ratio.exp())

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Return the index's interval, for the sampling error and the model's together."""
        tail = (1 - check_level("level", level)) / 2
        tails = self._log_ratio.new_tensor([tail, 1 - tail])
        z = torch.special.ndtri(tails).view(2, *[1] * self._log_ratio.dim())
        reach = z * self._sampling_std
        if self._by_path is not None:
            model = (self._by_path.nanquantile(tails, 0) - self._log_ratio).nan_to_num(0)
            reach = z.sign() * torch.hypot(reach, (model * z.sign()).clamp_min(0))
        low, high = CONVENTIONS[self.convention]((self._log_ratio + reach).exp())
        return low, high

    def ranking(self) -> list[str]:
        """Return the inputs' names, from the one whose law matters most.

        Along a curve they are ranked by P_δ − P, since the ratio is erratic where P is tiny.
        """
        moves = self._log_ratio if self.grid is None else self.probability - self.baseline
        sizes = moves.abs().nan_to_num(0).flatten(1).amax(1)
        return [self.names[at] for at in sizes.argsort(descending=True, stable=True).tolist()]

    def to_dict(self) -> dict[str, Any]:
        columns = self.index, *self.interval(0.9), self.probability
        keys = "index", "lower", "upper", "probability"
        inputs = {
            name: {key: column[at].tolist() for key, column in zip(keys, columns, strict=True)}
            | {"method": self.methods[name]}
            for at, name in enumerate(self.names)
        }
        return {
            "deltas": self.deltas.tolist(),
            "moment": self.moment,
            "convention": self.convention,
            "level": 0.9,
            "along": self.along,
            "grid": None if self.grid is None else self.grid.tolist(),
            "baseline": _plain(self.baseline),
            "inputs": inputs,
            "given_level": {
                name: [{"level": level, "risk": _plain(risk)} for level, risk in levels.items()]
                for name, levels in self.given_level.items()
            },
            **warnings_record(self.warnings),
        }

    def __repr__(self) -> str:
        index = dict(zip(self.names, self.index.nan_to_num(0), strict=True))
        lines = (
            f"  {name}: {index[name].min():+.3g} to {index[name].max():+.3g}\n"
            for name in self.ranking()[:20]
            if self.methods[name] != SET_ASIDE
        )
        return f"Pli({self.moment}, shape={tuple(self.probability.shape)}\n{''.join(lines)})"


def _plain(figure: Any) -> Any:
    return torch.as_tensor(figure, dtype=torch.float64).tolist()


@with_progress("Perturbing the laws")
def pli(
    model: Any,
    inputs: Any,
    specs: Any,
    deltas: Any,
    *,
    corners: Mapping[str, Mapping[str, Any]] | None = None,
    moment: str = "mean",
    level: float | None = None,
    convention: str = "symmetric",
    along: int | str | None = None,
    grid: Any = None,
    samples: int | None = None,
    paths: int | None = None,
    sampler: str = "auto",
    noise: bool | None = None,
    seed: int = 0,
    progress: Progress | bool | None = None,
) -> Pli:
    """Return how the risk moves when the law of each input, in turn, is perturbed.

    Args:
        model: A fitted model, or anything else that `failure_risk` takes.
        inputs: The laws of its inputs, which must be independent.
        specs: One `Spec` or several.
        deltas: Moves of a mean or a quantile in standard deviations, or of a variance as a share
            of itself. A mapping gives new values instead, equally many for each of its inputs.
        corners: Each corner's settings, by its name, as in `failure_risk`.
        moment: "mean", "variance", or "quantile" at `level`.
        level: The quantile's probability, such as 0.95.
        convention: For ρ = P_δ/P, "symmetric" is ρ − 1 above 1 and 1 − 1/ρ below; "bounded" is
            (P_δ − P)/max(P_δ, P), as in Iooss and Le Gratiet; "relative" is ρ − 1.
        along: An input to hold at each value of `grid`, as in `risk_curve`.
        grid: Those values.
        samples: Points to integrate over; by default 131,072, or 16,384 at each abscissa. They
            are fewer if more than 256 inputs matter.
        paths: Posterior paths for the model's error; 200 by default, and 0 leaves it out.
        sampler: "plain", "rare" or "auto", as in `failure_risk`.
        noise: Whether the outputs' noise counts, as in `failure_risk`.
        seed: Decides the points and the paths.
        progress: By default, long work draws a bar on a terminal or in a notebook. False draws
            none. A function is called instead, with the work done and the work in all.
    """
    check_choice("moment", moment, MOMENTS)
    check_choice("convention", convention, CONVENTIONS)
    if (moment == "quantile") != (level is not None):
        raise InputError('level goes with moment="quantile". Give both, or neither.')
    if (along is None) != (grid is None):
        raise InputError("along goes with grid. Give both, or neither.")
    problem = RiskProblem.of(model, inputs, specs, noise, [] if along is None else [along], corners)
    problem.check_single("PLI")
    problem.check_independent("PLI")
    varied, level = steered_inputs(problem), 0.5 if level is None else check_level("level", level)
    given, names, perturbed = _perturbations(problem, varied, deltas, moment, level)
    grid = None if grid is None else as_grid(grid, problem.device)
    problems = [problem] if grid is None else along_grid(problem, grid)
    problems = [over_inputs(each, varied) for each in problems]
    count = USUAL_PATHS if paths is None else check_count("paths", paths, least=0, most=MAX_PATHS)
    least = ENOUGH_FAILURES if samples is None and grid is None else None
    usual = USUAL_SAMPLES if grid is None else USUAL_SAMPLES_ALONG
    usual = min(usual, MOST_VALUES >> (len(varied) - 1).bit_length())
    if count and problem.model.path_budget:
        usual = max(problem.model.path_budget // len(problems), 1)
    samples = check_count("samples", usual if samples is None else samples, most=MAX_POINTS)

    parts, block = [], block_size(problem.device, problem.width)
    sampling = Sampling(seed, sampler, samples, least, paths=count, law_draws=0)
    for integrator in integrators_for(problems, sampling):
        work = partial(_summarise, integrator, perturbed)
        of_points = progress if callable(progress) and grid is None else None
        parts.append(sweep(work, range(samples), block, of_points))
        if callable(progress) and grid is not None:
            progress(len(parts), len(grid))
    sums = {name: torch.stack([part[name] for part in parts], -1) for name in parts[0]}
    sums = {name: total[..., 0] if grid is None else total for name, total in sums.items()}

    plain, ratio = sums["M"], sums["Mw"] / sums["M"]
    # Var ρ = E[M²(w − ρ)²]/(N·P²)
    spread = (sums["M2w2"] - 2 * ratio * sums["M2w"] + ratio.square() * sums["M2"]).clamp_min(0)
    caveats = [*problem_caveats(problem, sampling), *_caveats(perturbed, sums)]
    rows = [at for at, name in enumerate(names) if name in perturbed.tilts]

    def among_all(own: Tensor, unmoved: Tensor | float = 0.0) -> Tensor:
        """Add the rows of the inputs that were set aside to `inputs x deltas x ...` figures."""
        found = own.new_zeros(len(names), *own.shape[1:]) + unmoved
        found[rows] = own
        return found

    methods = {name: each.method for name, each in perturbed.tilts.items()}
    by_path = among_all(_path_ratios(sums).transpose(0, 1)) if "path" in sums else None
    return Pli(
        names=names,
        deltas=given,
        moment=moment,
        convention=convention,
        methods={name: methods.get(name, SET_ASIDE) for name in names},
        along=next(iter(problem.held), None),
        grid=grid,
        baseline=float(plain / samples) if grid is None else plain / samples,
        probability=(among_all(sums["Mw"], plain) / samples).clamp_max(1),
        warnings=warn([*caveats, *grid_caveats(problem, dict.fromkeys(problem.held, grid))]),
        _log_ratio=among_all(ratio.log()),
        _sampling_std=among_all((spread.sqrt() / sums["Mw"]).nan_to_num(0)),
        _by_path=None if by_path is None else by_path.transpose(0, 1),
        given_level=given_level(problem, sums["by_level"], sampling),
    )


@dataclass(frozen=True)
class Perturbations:
    """The perturbed laws of some of the inputs, as density ratios on a device."""

    tilts: dict[str, Tilts]
    columns: list[int]  # of those inputs, in a block
    deltas: int  # how many each has
    stepped: bool  # whether a quantile is moved, so that each ratio is a step function
    device: torch.device

    @cached_property
    def _tables(self) -> tuple[Tensor, Tensor]:
        """The coefficients, `inputs x deltas x 5`, and the scales of u, `3 x inputs x 1`.

        The scales are the centre, the spread, and 1 where u is the normal score.
        """
        each = self.tilts.values()
        scales = np.reshape([[t.centre, t.spread, t.method == FALLBACK] for t in each], (-1, 3))
        scales = scales.T[..., None]
        coefficients = np.reshape([t.coefficients for t in each], (-1, self.deltas, 5))
        return torch.tensor(coefficients, device=self.device), torch.tensor(
            scales, device=self.device
        )

    @property
    def shape(self) -> torch.Size:
        return self._tables[0].shape[:2]

    def __call__(self, block: PointBlock, at: Tensor) -> Tensor:
        """Return f_δ/f at some of the block's points, `inputs·deltas x k`."""
        coefficients, (centre, spread, by_score) = self._tables
        u = (block.values[at].mT[self.columns] - centre) / spread
        if any(each.method == FALLBACK for each in self.tilts.values()):
            u = torch.where(by_score > 0, block.scores(at).mT[self.columns], u)
        return density_ratios(coefficients, u, stepped=self.stepped).flatten(0, 1)


def _perturbations(
    problem: RiskProblem, varied: list[int], deltas: Any, moment: str, level: float
) -> tuple[Tensor, tuple[str, ...], Perturbations]:
    """Check a user's `deltas`. Return them as a tensor, their inputs' names, and perturbed laws.

    Only the `varied` inputs get such laws, and a block has only their columns.
    """
    names, roles = problem.inputs.names, roles_of(problem.inputs)
    if not problem.varies:
        raise InputError("inputs: no input but `along` has a law, so there is none to perturb.")
    columns = [at for at, role in enumerate(roles.values()) if role.is_ordered]
    absolute = isinstance(deltas, Mapping)
    if absolute:
        rows = {find_column("deltas", key, names, len(names)): row for key, row in deltas.items()}
        for name in (names[at] for at in rows if at not in columns):
            raise InputError(
                f'deltas: "{name}" is a {roles[name].kind}, with no mean. Leave it out.'
            )
        columns = sorted(rows)
        deltas = [torch.atleast_1d(as_tensor(rows[at], "deltas")).tolist() for at in columns]
    given = torch.atleast_1d(as_tensor(deltas, "deltas", device=problem.device)).detach()
    if (
        given.dim() != 1 + absolute
        or not 0 < given.shape[-1] <= MAX_DELTAS
        or given.isinf().any()
        or given.isnan().any()
    ):
        raise InputError(
            f"deltas: give a list of up to {MAX_DELTAS:,} finite numbers, such as [-0.5, 0.5], or "
            "a mapping from inputs to equally many new values."
        )
    found, places = {}, {at: place for place, at in enumerate(varied)}
    for at, row in zip(columns, given.expand(len(columns), -1).cpu().numpy(), strict=True):
        if at not in places:
            continue
        name = names[at]
        law = roles[name].steps or roles[name].law
        moves = as_deltas(law, moment, level, row) if absolute else row
        found[name] = tilts(name, law, moment, level, moves)
    own = [places[at] for at in columns if at in places]
    perturbed = Perturbations(found, own, given.shape[-1], moment == "quantile", problem.device)
    return given, tuple(names[at] for at in columns), perturbed


def _summarise(integrator: Integrator, perturbed: Perturbations, start: int, count: int) -> Sums:
    """Return a block's sums of M, M², M·w, M²·w and M²·w², where w = f_δ/f.

    With paths, "path" and "path_w" are the sums of M and of M·w under each path.
    """
    block, shape, paths = integrator.points.block(start, count), perturbed.shape, integrator.paths
    points, weights = integrator.problem.model_points(block.values), block.weights_or_ones()
    failure, tiles = integrator.evaluate(points)
    risk = failure.system * weights
    active = (risk > NEGLIGIBLE * risk.mean()).nonzero()[:, 0]
    first, second = risk.new_zeros(2, shape.numel()), risk.new_zeros(shape.numel())
    for at in active.split(max(tile_size(risk.device) // max(shape.numel(), 1), 64)):
        w, powers = perturbed(block, at), torch.stack([risk[at], risk[at].square()])
        first += powers @ w.mT
        second += w.square_() @ powers[1]
    sums = Sums(M=risk[active].sum(), M2=risk.square().sum(), M2w2=second.view(shape))
    sums["Mw"], sums["M2w"] = first.view(2, *shape)
    sums["by_level"] = sums_by_level(integrator.problem.inputs, block.values, risk)
    if paths is not None:
        plain, moved = sums["M"].repeat(paths.count), first[0].repeat(paths.count, 1)
        for tile in tiles:
            change = tile.system * weights[tile.at] - risk[tile.at]
            plain += change.sum(-1)
            moved += change @ perturbed(block, tile.at).mT
        sums["path"], sums["path_w"] = plain, moved.view(paths.count, *shape)
    return sums


def _path_ratios(sums: dict[str, Tensor]) -> Tensor:
    """Return log ρ under each path, or NaN for a path under which next to nothing fails."""
    plain = sums["path"][:, None, None]
    return torch.where(
        plain > 1e-6 * sums["M"], sums["path_w"].clamp_min(1e-300) / plain, torch.nan
    ).log()


def _caveats(perturbed: Perturbations, sums: dict[str, Tensor]) -> Iterator[Caveat]:
    """Warn of the inputs for which the weights leave too small an effective sample size."""
    own = sums["M"].square() / sums["M2"]
    effective = (sums["Mw"].square() / sums["M2w2"]).nan_to_num(0)
    poor = (effective < LEAST_EFFECTIVE) | (effective < LEAST_EFFECTIVE_SHARE * own)
    if poor.dim() > 2:  # where a curve is at 0, there is nothing to reweight
        poor &= own >= 3 * LEAST_EFFECTIVE
    names = [name for name, bad in zip(perturbed.tilts, poor.flatten(1).any(1), strict=True) if bad]
    if names:
        yield Caveat(
            "degenerate_weights",
            f"The weights are degenerate for {', '.join(names)}: their effective sample size is "
            f"down to {effective[poor].min():.0f} failing points, so those indices are not to be "
            "trusted. Use smaller deltas, or more samples.",
        )
