"""A fitted model's hyperparameters, in the user's units."""

from collections.abc import Sequence
from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from gprisk.models.categories.indicators import Categories
from gprisk.models.categories.likeness import described
from gprisk.models.core.blocks import BLOCKS
from gprisk.models.core.field import Field
from gprisk.models.core.profiles import PROFILES
from gprisk.models.process.kernels import RadialKernel, StandardisedKernel


def describe(field: Field, kernel: Kernel, categories: Categories) -> list[dict[str, Any]]:
    """Return, for each output, the hyperparameters of its heaviest draw."""
    noise_std = (field.noise * field.variance).sqrt() * field.scale.unit[..., 0]
    heaviest = field.weights.argmax(-1).tolist()
    is_shared = _shared(kernel, len(heaviest))
    levels = described(categories, field)
    return [
        _by_input(_kernel(kernel, output, draw), categories)
        | {
            "noise_std": noise_std[output, draw].item(),
            "transform": _transform(field, output, draw),
            "draws": field.weights.shape[-1],
            "shares_kernel": is_shared[output],
            "categories": levels[output],
            "findings": _kinks(field, output),
        }
        for output, draw in enumerate(heaviest)
    ]


def with_names(
    described: list[dict[str, Any]], inputs: Sequence[str] | None, outputs: Sequence[str] | None
) -> list[dict[str, Any]]:
    """Add each output's name or else its index, and its length scales by the inputs' names."""
    named = []
    for at, own in enumerate(described):
        lengths = own["length_scales"] or []
        is_by_input = inputs is not None and len(inputs) == len(lengths)  # a user's may not be
        by_input = dict(zip(inputs or (), lengths, strict=True)) if is_by_input else None
        if inputs and "leading_inputs" in own:
            leading = [x if isinstance(x, str) else inputs[x] for x in own["leading_inputs"]]
            own = own | {"leading_inputs": leading}
        named.append(own | {"output": outputs[at] if outputs else at, "length_scale_of": by_input})
    return named


def _by_input(facts: dict[str, Any], categories: Categories) -> dict[str, Any]:
    """Leave out the indicators: a category has one length scale, and no part in a direction."""
    if not categories:
        return facts
    lengths, count = facts["length_scales"], categories.inputs
    own = {x.column: max(lengths[place]) for x, place in categories.places()}
    directions = (
        [0.0 if at in own else row[at] for at in range(count)] for row in facts["directions"]
    )
    if "leading_inputs" in facts:
        constants = {x.column for x in categories.each if len(x.levels) == 1}
        leading = [at for at in facts["leading_inputs"] if at < count and at not in constants]
        facts = facts | {"leading_inputs": leading}
    return facts | {
        "length_scales": [own.get(at, lengths[at]) for at in range(count)],
        "directions": [row for row in directions if any(row)],
    }


def _shared(kernel: Kernel, outputs: int) -> list[bool]:
    """Mark the outputs whose draws of the length scales are another output's too."""
    if not isinstance(kernel, RadialKernel):
        return [False] * outputs
    draws = kernel.values()["log_length"].detach().flatten(1)
    _, groups, sizes = draws.unique(dim=0, return_inverse=True, return_counts=True)
    return (sizes[groups] > 1).tolist()


def _kinks(field: Field, output: int) -> list[dict[str, Any]]:
    """Describe the kink of the heaviest draw that has one: its value, and the slopes' ratio."""
    if field.scale.kink is None:
        return []
    kinks = field.scale.kink[output]
    weights = field.weights[output] * (kinks[:, 1] != 0)
    if not weights.any():
        return []
    knot, tilt = kinks[weights.argmax(), :2].tolist()
    value = field.scale.centre[output].item() + knot * field.scale.unit[output].item()
    ratio, probability = (1 - tilt) / (1 + tilt), min(weights.sum().item(), 1.0)
    return [{"kind": "kink", "probability": probability, "value": value, "slope_ratio": ratio}]


def _transform(field: Field, output: int, draw: int) -> dict[str, float] | None:
    """Describe |y − origin|^power, which is the logarithm at the power 0."""
    if field.scale.warp is None:
        return None
    origin, _, power = field.scale.warp[output, draw].tolist()
    return None if power == 1 else {"power": power, "origin": origin}


def _kernel(kernel: Kernel, output: int, draw: int) -> dict[str, Any]:
    if isinstance(kernel, RadialKernel):
        profile = PROFILES[int(kernel.family[output, draw])]
        facts: dict[str, Any] = {"kernel": profile.name}
        values = kernel.values()
        for block in (block for block in BLOCKS if block.name in values):
            facts |= block.describe(values[block.name][output, draw], kernel.inverse_unit[0, 0])
        if kernel.minor.numel():
            is_leading = kernel.log_length[output, draw] < kernel.minor[output, draw, 0]
            is_leading &= kernel.inverse_unit[0, 0] > 0
            facts["leading_inputs"] = is_leading.nonzero()[:, 0].tolist()
        if profile.shape_name:
            facts[profile.shape_name] = profile.shape(kernel.raw_shape[output, draw]).item()
        return facts
    unit: Tensor | float = 1.0
    if isinstance(kernel, StandardisedKernel):
        kernel, unit = kernel.base_kernel, 1 / kernel.inverse_spread
    scales = [part.lengthscale * unit for part in kernel.modules() if _has_scales(part)]
    rows = scales[0].flatten(0, -2).tolist() if len(scales) == 1 else [None]
    return {"kernel": type(kernel).__name__, "length_scales": rows[output % len(rows)]}


def _has_scales(part: Any) -> bool:
    return bool(getattr(part, "has_lengthscale", False))
