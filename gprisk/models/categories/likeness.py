"""How alike the levels of a category are under the built-in kernels.

All the indicators of a category share one length scale, which puts its levels equally far apart.
A learned direction has an entry for each indicator, and so gives each level a place on a line:
the latent variable of Zhang et al. (2018). The evidence decides whether there is one.
"""

from typing import Any

import torch
from torch import Tensor

from gprisk.models.categories.indicators import Categories
from gprisk.models.core.correlation import inverse_usual_length
from gprisk.models.core.field import Field


def inverse_units(categories: Categories, spread: Tensor) -> Tensor:
    """Map the stds of the columns, `... x columns`, to 1 over their usual lengths.

    A category counts as one input. Its indicators get the std 1, so that two of its levels are as
    far apart as two usual values of any other input.
    """
    if not categories:
        return inverse_usual_length(spread)
    owners = categories.owners(spread.shape[-1])
    firsts = [owners.index(at) for at in range(max(owners) + 1)]
    by_input = spread[..., firsts]
    by_input[..., [category.column for category in categories.each]] = 1
    return inverse_usual_length(by_input)[..., list(owners)]


def with_unseen_levels(
    categories: Categories, runs: Tensor, values: dict[str, Tensor]
) -> dict[str, Tensor]:
    """Return hyperparameters under which a level without runs is like any new one.

    It stands at the mean place of the others, and has an axis of its own that is as long as they
    are scattered. `values` begin with `studies x outputs x draws`, and `runs` with `studies`.
    """
    lengths, directions = values["log_length"].clone(), values["directions"].clone()
    for category, place in categories.places() if directions.numel() else ():
        own = [category.column, *range(place.start, place.stop)]
        is_seen = (runs[..., own] > 0).any(-2)[..., None, None, None, :]
        count, places = is_seen.sum(-1, keepdim=True), directions[..., own]
        centre = (places * is_seen).sum(-1, keepdim=True) / count
        scatter = ((places - centre).square() * is_seen).sum(-1, keepdim=True) / count
        directions[..., own] = places.where(is_seen, centre)
        widened = -((-2 * lengths[..., own]).exp() + scatter.sum(-2)).log() / 2
        lengths[..., own] = lengths[..., own].where(is_seen[..., 0, :], widened)
    return values | {"log_length": lengths, "directions": directions}


def described(categories: Categories, field: Field) -> list[dict[int | str, Any]]:
    """Return, for each output, the prior correlations among the levels of each category."""
    found: list[dict[int | str, Any]] = [{} for _ in field.weights]
    for category, place in categories.places():
        points = field.runs[:1].repeat(len(category.levels), 1)
        points[:, place] = torch.eye(len(points)).to(points)
        each = field.prior(points, points)
        stds = each.diagonal(dim1=-2, dim2=-1).sqrt()
        each = each / (stds[..., None] * stds[..., None, :]) * field.weights[..., None, None]
        for own, matrix in zip(found, each.sum(1).tolist(), strict=True):
            own[category.name] = {"levels": category.written, "correlations": matrix}
    return found
