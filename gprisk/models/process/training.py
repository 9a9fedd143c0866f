"""Fitting a model's hyperparameters: their posterior mode, or draws from their posterior."""

import warnings
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from itertools import chain, repeat
from typing import Any

import numpy as np
import torch
from botorch.exceptions import OptimizationWarning
from botorch.optim.fit import fit_gpytorch_mll_scipy
from torch import Tensor

from gprisk.models.categories.likeness import with_unseen_levels
from gprisk.models.core.blocks import BLOCKS, BLUR, KINK, OUTPUT_WARP
from gprisk.models.core.kinds import KINDS, FieldKind
from gprisk.models.core.parameters import FAMILY, KINKED, SIDE, Layout
from gprisk.models.process.kernels import RadialKernel
from gprisk.models.process.state import ProcessState, by_output
from gprisk.models.search.averaging import Average, draws_from
from gprisk.models.search.blind import BlindTerms
from gprisk.models.search.choices import MOST_RANK, Choices
from gprisk.models.search.matrix import MatrixObjective
from gprisk.models.search.modes import search
from gprisk.models.search.objective import Objective
from gprisk.models.search.pooling import pooled_if_cheaper
from gprisk.models.sparsity.leading import draws_among_many
from gprisk.numerics.devices import tile_size
from gprisk.numerics.progress import counted
from gprisk.numerics.remote import mapped, workers_of

NUGGET_STARTS = (None, -4.0)
"""A user's kernel is fitted from the nugget as it stands, and from a noisy one."""


def train(
    mll: Any,
    *,
    closure: Any = None,
    optimizer: Any = None,
    closure_kwargs: dict[str, Any] | None = None,
    optimizer_kwargs: dict[str, Any] | None = None,
    **_: Any,
) -> Any:
    """Fit `mll.model`, with the arguments of `fit_gpytorch_mll`, and leave it in eval mode."""
    model = mll.model
    was_blind, model.blind = model.blind is not None, None
    mll.train()
    own = list(model.covar_module.parameters())
    if model.likelihood.kind != "none":
        own.append(model.likelihood.raw)
    trainable = {id(p) for p in model.parameters() if p.requires_grad}
    radial = isinstance(model.covar_module, RadialKernel)
    plain = closure is None and optimizer is None and not optimizer_kwargs
    searched = radial and plain and trainable == {id(p) for p in own}
    # The search knows only the built-in priors. With a user's own, autograd goes on from its mode.
    has_own_terms = _has_terms_of_its_own(model)
    if searched:
        if has_own_terms:
            model._choices = replace(model._choices, hyperparameters="mode")
        train_radial(model, seed=0)
    if trainable and (not searched or has_own_terms):
        options = {"closure": closure, "closure_kwargs": closure_kwargs} if closure else {}
        _train_by_autograd(
            mll, optimizer or fit_gpytorch_mll_scipy, options | (optimizer_kwargs or {})
        )
    if was_blind:  # their size goes with the new hyperparameters
        with torch.no_grad():
            model.blind = blind_terms(model)
    return mll.eval()


@torch.no_grad()
def train_radial(
    model: ProcessState, seed: int, warm_start: Any = None, executor: Executor | None = None
) -> Any:
    """Fit a built-in kernel's hyperparameters in place, and return a warm start for the next fit.

    The warm start has a part for each kind of noise, or with many inputs for each output. It is
    None for a batch of several chunks.
    """
    objective, device = replace(objective_of(model), blur=BLUR), model.train_X.device
    size = max(4 * tile_size(device) // (8 + objective.dimension) ** 2 // 8, 8)
    if objective.layout.has_minor:  # each problem has its own leading inputs
        size = 1
    elif not model.batch_shape:
        objective = pooled_if_cheaper(objective)
    groups = _by_kind_of_noise(objective, KINDS[model._field_name])
    earlier = warm_start if isinstance(warm_start, list) else [warm_start]
    chunks = (group.part(at) for group, problems in groups for at in problems.split(size))
    tasks = zip(chunks, chain(earlier, repeat(None)), strict=False)
    work = partial(_draws_of, model._choices, seed)
    with workers_of(executor, device) as workers:
        count = sum(-(-len(problems) // size) for _, problems in groups)
        parts, starts = zip(*counted("Searching", mapped(work, tasks, workers), count), strict=True)
    back = torch.cat([problems for _, problems in groups]).argsort()
    forms = np.concatenate([part.draws.forms for part in parts])[back.cpu().numpy()]
    adopt_draws(model, objective, forms, torch.cat([part.draws.raw for part in parts])[back])
    weights, converged, scores = (
        torch.cat([getattr(part, name) for part in parts])[back]
        for name in ("weights", "converged", "score")
    )
    model.draw_weights = weights.view_as(model.likelihood.raw)
    model.converged = converged.view(*model.batch_shape, -1)
    model.deviance = scores.view_as(model.converged)
    if len(groups) > 1:  # should an exact output get noisy runs later, this is its σ
        model.likelihood.raw.data = -model._conditioned().variance.log()
    is_by_output = objective.layout.has_minor and not model.batch_shape
    return list(starts) if is_by_output or len(parts) == len(groups) else None


@torch.no_grad()
def train_together(model: ProcessState, seed: int) -> None:
    """Give all the outputs of one study the same draws, by the criterion of the matrix form.

    The model has a built-in kernel and fitted noise, and may have neither a warp nor directions.
    Each output's `deviance` is then its own criterion, averaged over those draws.
    """
    objective, count = objective_of(model), model.num_outputs
    found = _draws_of(model._choices, seed, (MatrixObjective.of(objective), None))[0]
    forms, raw = found.draws.forms.repeat(count, 0), found.draws.raw.repeat(count, 1, 1)
    adopt_draws(model, objective, forms, raw)
    model.draw_weights = found.weights.repeat(count, 1)
    model.converged = found.converged.repeat(count)
    field = model.eval().field()
    model.deviance = (field.weights * field.kind.criterion(field.kriging, None)).sum(-1)
    model.blind = blind_terms(model)


@torch.no_grad()
def blind_terms(model: ProcessState) -> BlindTerms | None:
    """Return the terms that the model's runs cannot show, if there are any."""
    return BlindTerms.of(model._field(), model.categories.columns)


def _by_kind_of_noise(objective: Objective, exact: FieldKind) -> list[tuple[Objective, Tensor]]:
    """Return an objective for each kind of noise, with the numbers of the problems that have it."""
    layout = objective.layout
    problems = torch.arange(len(objective.points), device=objective.points.device)
    if layout.noise != "known":
        return [(objective, problems)]
    # Known noise is stated in the output's own units, so no warp is tried unless it is asked for.
    unwarped = replace(layout, transform="none") if layout.transform == "auto" else layout
    noisy = objective.variances.any(-1)
    groups = [
        (replace(objective, layout=unwarped), problems[noisy]),
        (replace(objective, kind=exact, layout=replace(layout, noise="none")), problems[~noisy]),
    ]
    return [(group, members) for group, members in groups if len(members)]


def _has_terms_of_its_own(model: ProcessState) -> bool:
    """Whether the user has registered a prior, a constraint or a loss term."""
    return any(
        True for _ in chain(model.named_priors(), model.constraints(), model.added_loss_terms())
    )


@torch.no_grad()
def _draws_of(choices: Choices, seed: int, task: tuple[Objective, Any]) -> tuple[Average, Any]:
    """Take a chunk of problems with its warm start. Return its draws, and the next warm start."""
    chunk, warm_start = task
    if chunk.layout.has_minor:
        return draws_among_many(choices, seed, chunk, warm_start)
    found, next_start = search(chunk, choices, seed, warm_start)
    return draws_from(chunk, found, choices.draws(chunk.runs, chunk.dimension), seed), next_start


def objective_of(model: ProcessState) -> Objective:
    """Return the criterion of every output of every study, as one flat batch of problems."""
    kernel, runs = model.covar_module, model._runs(model.train_X)
    model.output_curve, model.output_kink = model.output_curve[..., :0], model.output_kink[..., :0]
    targets, variances = model._latent(model.train_X, model.train_Y, model.train_Yvar)
    values, (least, most) = by_output(model.train_Y), _ends(model)
    heights = torch.cat([values - least, most - values], -2) / model.output_unit
    shape, (count, dimension) = (*model.batch_shape, model.num_outputs), runs.shape[-2:]
    choices, kind = model._choices, KINDS[model._field_name]
    owners = model.categories.owners(dimension)
    is_many = choices.picks_leading(len(set(owners)))
    rank = MOST_RANK if is_many else choices.rank(count, dimension, len(set(owners)))
    noise = model.likelihood.kind
    layout = Layout(tuple(BLOCKS), dimension, noise, choices.transform, rank, owners, is_many)

    def flat(tensor: Tensor) -> Tensor:
        return tensor.expand(*shape, -1, -1).flatten(0, -3)

    return Objective(
        kind=kind.with_known_noise() if model.likelihood.kind == "known" else kind,
        layout=layout,
        points=flat((runs[..., None, :, :] - kernel.centre) * kernel.inverse_unit),
        basis=flat(model.trend(runs)[..., None, :, :]),
        targets=flat(targets)[:, 0],
        variances=flat(variances)[:, 0],
        heights=flat(heights).mT,
    )


def _ends(model: ProcessState) -> tuple[Tensor, Tensor]:
    """Return the lower and upper ends of `Objective.heights`, each `studies x outputs x 1 x 1`."""
    least, most = by_output(model.train_Y).aminmax(dim=-1, keepdim=True)
    return least * (model._choices.transform == "auto"), most


def adopt_draws(model: ProcessState, objective: Objective, forms: np.ndarray, raw: Tensor) -> None:
    """Make these the model's draws of the hyperparameters. They are `problems x draws`."""
    layout, batch = objective.layout, (*model.batch_shape, model.num_outputs, raw.shape[1])
    values = layout.by_column(raw.view(*batch, -1)[..., : layout.size(forms)])
    if model.categories:
        values = with_unseen_levels(model.categories, model._runs(model.train_X), values)
    families = torch.from_numpy(forms[..., FAMILY].copy()).to(raw.device).view(batch)
    model.covar_module.adopt(families, values)
    model.likelihood.raw.data = values["log_noise"].clone()
    sides = raw.new_tensor(forms[..., SIDE]).view(*batch, 1)
    if (np.abs(forms[..., SIDE]) == 1).any():
        sides_of_origin = sides * (sides != KINKED)
        model.output_curve = _warp_in_units(model, objective, sides_of_origin, values["warp"])
    if (forms[..., SIDE] == KINKED).any():
        kink = values["kink"] * (sides == KINKED)
        middle = KINK.apply(objective.targets.view(*batch[:-1], 1, -1), kink).middle
        knot, log_ratio, log_width = kink.split(1, -1)
        model.output_kink = torch.cat([knot, (log_ratio / 2).tanh(), log_width.exp(), middle], -1)


def _warp_in_units(
    model: ProcessState, objective: Objective, sides: Tensor, warp: Tensor
) -> Tensor:
    """Return the origin, reach and λ of `OutputScale`, `batch x 3`, from the search's values."""
    layout, unit, (least, most) = objective.layout, model.output_unit, _ends(model)
    heights = objective.heights.repeat_interleave(sides.shape[-2], 0)
    middle = OUTPUT_WARP.apply(heights, sides.view(-1, 1), warp.reshape(-1, 2), layout).middle
    origin = torch.where(sides > 0, least, most) - sides * OUTPUT_WARP.gap(warp, layout) * unit
    warped = torch.cat([origin, sides * middle.view_as(sides) * unit, warp[..., :1]], -1)
    unwarped = torch.cat([model.output_centre - unit, unit, torch.ones_like(unit)], -1)
    return torch.where(sides == 0, unwarped, warped)


def _train_by_autograd(mll: Any, optimizer: Any, options: dict[str, Any]) -> None:
    """Run BoTorch's optimiser from each start of the nugget, and keep the best end."""
    model = mll.model
    parameters = [parameter for parameter in mll.parameters() if parameter.requires_grad]

    def present() -> list[Tensor]:
        return [parameter.detach().clone() for parameter in parameters]

    def restore(values: list[Tensor]) -> None:
        for parameter, value in zip(parameters, values, strict=True):
            parameter.data.copy_(value)

    first, ends = present(), []
    fitted = model.likelihood.kind == "fitted" and model.likelihood.raw.requires_grad
    for log_nugget in NUGGET_STARTS if fitted else NUGGET_STARTS[:1]:
        restore(first)
        if log_nugget is not None:
            model.likelihood.raw.data.fill_(log_nugget)
        with warnings.catch_warnings(), torch.enable_grad():
            # Near a singular K the line search ends on rounding noise: that is convergence.
            warnings.simplefilter("ignore", OptimizationWarning)
            loss = optimizer(mll, **options).fval
        ends.append((loss if np.isfinite(loss) else np.inf, present()))
    loss, best = min(ends, key=lambda end: end[0])
    restore(best if np.isfinite(loss) else first)
