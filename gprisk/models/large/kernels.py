"""The kernel of a large table: the pilot's, improved on as many runs as the exact solver would see.

So the accuracy does not drop where the solver changes. Only the pilot's heaviest draw goes on, with
its family, its directions and its warp, which makes this much cheaper than a search.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gprisk.models.core.correlation import radial_part
from gprisk.models.core.field import Field
from gprisk.models.core.parameters import FAMILY, FORM, RANK, Layout
from gprisk.models.process.fitting import Fitter, Observed
from gprisk.models.process.model import StudentProcess
from gprisk.models.process.training import adopt_draws, blind_terms, objective_of
from gprisk.models.search.candidates import Candidates
from gprisk.models.search.descent import descend


def with_improved_kernel(start: Field, fitter: Fitter, runs: Observed) -> StudentProcess | None:
    """Return the process of one output's runs, whose hyperparameters descend from those of `start`.

    Returns None for a user's kernel, and for many inputs, which have searches of their own.
    """
    if radial_part(start.correlation) is None:
        return None
    model, scale = fitter.unfitted(runs), start.scale
    model.output_centre, model.output_unit = scale.centre.clone(), scale.unit.clone()
    objective = objective_of(model)
    if objective.layout.has_minor:
        return None
    if scale.warp is not None:
        model.output_curve = scale.warp.clone()
    if scale.kink is not None:
        model.output_kink = scale.kink.clone()
    y = runs.Y[:, 0]
    objective = replace(objective, targets=scale.to_latent(y)[0])
    if runs.variances is not None:
        objective = replace(objective, variances=runs.variances.mT * scale.slope(y)[0].square())
    starts = _starts(start, objective.layout)
    best = descend(objective, descend(objective.part(runs=slice(None, None, 2)), starts).best())
    if not best.score.isfinite().all():
        return None
    adopt_draws(model, objective, best.forms, best.raw)
    model.blind = None if fitter.sides else blind_terms(model)
    return model.eval()


def _starts(field: Field, layout: Layout) -> Candidates:
    """Return the field's own hyperparameters, and the same with half of its error as noise.

    A nugget at its floor has no gradient, so a descent alone would not find that it should rise.
    """
    radial = radial_part(field.correlation)
    assert radial is not None
    raw = field.noise.new_tensor(layout.priors[0]).repeat(1, 2, 1)
    values, own = layout.values(raw), {name: x[0, 0] for name, x in radial.values.items()}
    owners = list(layout.owners or range(layout.dimension))
    values["log_length"][:] = own["log_length"][[owners.index(at) for at in range(layout.inputs)]]
    values["raw_shape"][:] = own["raw_shape"]
    directions = own["directions"][own["directions"].any(-1)][: layout.rank]
    values["directions"][:, :, : len(directions)] = directions
    values["log_noise"][:] = _log_noises(field, layout)
    forms = np.zeros((1, 2, len(FORM)), int)
    forms[..., FAMILY], forms[..., RANK] = radial.families.codes.item(), len(directions)
    lower, upper = raw.new_tensor(layout.priors[2:])
    return Candidates(forms, raw.clamp(lower, upper), raw.new_zeros(1, 2))


def _log_noises(field: Field, layout: Layout) -> Tensor:
    if layout.noise != "fitted":
        return -field.variance.log() * (layout.noise == "known")
    errors = (field.targets - field.left_out()[1]).square().mean(-1)
    return torch.cat([field.noise, errors / 4 / field.variance], -1).log()
