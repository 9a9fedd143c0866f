"""Scans under the reference kernels, for runs that lie off the surface through the others.

Giving the runs marked by v a shift of their own lowers S = yᵀPy by (vᵀPy)²/vᵀPv, so a proposal
costs a product with P and no fit. Points are `problems x n x D` and standardised, as are the
`problems x n` targets.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gprisk.models.search.references import References
from gprisk.numerics.random_stream import RandomStream

STRAY_PRICE = 20.0
"""What a stray run must gain. The largest of n sound errors gains 2·log n, which is some 10."""

LEAST_MISFIT = 1.0
"""A stray run is off by at least this many stds of the output."""

MOST_STRAYS = 6

DIRECTIONS, NUDGES = 48, (0.6, 0.35, 0.2, 0.1)
SHARES = (0.03, 0.07, 0.13, 0.22, 0.35, 0.5, 0.65, 0.78, 0.87, 0.93, 0.97)
"""The shares of the runs that lie below the first planes that are tried."""

FLIP_PRICE = 5.0
"""The cost of a label that its plane does not foretell, which is that of odds of 1 to 12."""

SLOPES_RIDGE = 0.01
"""The prior precision of the change in the slopes across a jump, over the field's own."""


class Proposal(NamedTuple):
    """A split of each problem's runs into two sides."""

    gain: Tensor  # problems: by how much it lowers the criterion, after its price
    labels: Tensor  # problems x n
    price: float  # of choosing it among all those of its kind


def strays(references: References, targets: Tensor) -> Tensor:
    """Mark the few runs, `problems x n`, that the others predict grossly wrong."""
    precision, runs = references.precision, targets.shape[-1]
    pull = (precision @ targets[:, None, :, None])[..., 0]
    residual = (pull * targets[:, None]).sum(-1)
    marked = torch.zeros_like(pull, dtype=torch.bool)
    best, found = references.criterion(residual).amin(-1), marked[:, 0]
    is_gross = torch.ones_like(marked[..., 0])
    for count in range(1, min(MOST_STRAYS, runs // 10) + 1):
        diagonal = precision.diagonal(dim1=-2, dim2=-1).clamp_min(1e-12)
        fall, at = (pull.square() / diagonal * ~marked).max(-1, keepdim=True)
        misfit, row = (pull / diagonal).gather(-1, at), _rows(precision, at)
        is_gross = is_gross & (misfit[..., 0].abs() > LEAST_MISFIT)
        if not is_gross.any():
            break
        marked, residual = marked.scatter(-1, at, True), residual - fall[..., 0]
        pull = pull - misfit * row
        precision = precision - row[..., None] * (row / diagonal.gather(-1, at))[..., None, :]
        value = (references.criterion(residual) + count * STRAY_PRICE).where(is_gross, math.inf)
        least, reference = value.min(-1, keepdim=True)
        found = torch.where(least < best[:, None], _rows(marked, reference), found)
        best = torch.minimum(best, least[:, 0])
    return found


def splits(references: References, points: Tensor, targets: Tensor, seed: int) -> list[Proposal]:
    """Return the best splits: by the output's value, by a step at a plane, and by a bend at one."""
    runs, dimension = points.shape[-2:]
    plain = _plain(references, targets)
    levels = targets.sort(-1).values[:, : -1 : -(-runs // 200)]
    contours = (targets[:, None] > levels[..., None]).double()
    at = _criteria(references, targets, contours).argmin(-1, keepdim=True)
    found = [proposed(references, targets, _rows(contours, at) > 0)]
    for is_bend in (False, True):
        random = RandomStream(seed, "planes", points.device)
        value, labels = _best_plane(references, points, targets, is_bend, random)
        price = (dimension + 1) * math.log(runs)
        found.append(Proposal(plain - value - price, labels, price))
    return found


def proposed(references: References, targets: Tensor, labels: Tensor) -> Proposal:
    """Return the proposal of these `problems x n` labels, at the price of a split by value."""
    value = _criteria(references, targets, labels[:, None].double())[:, 0]
    price = 2 * math.log(labels.shape[-1])
    return Proposal(_plain(references, targets) - value - price, labels, price)


def refined(references: References, points: Tensor, targets: Tensor, start: Proposal) -> Proposal:
    """Return the split of one problem after the flips of single labels that pay their price.

    The sides may differ by a constant, or by a plane as well.
    """
    ones = torch.ones_like(points[0, :, :1])
    planes = torch.cat([ones, points[0] / points.shape[-1] ** 0.5], -1)
    forms = [ones, planes] if 4 * planes.shape[-1] <= len(ones) else [ones]
    each = (_flipped(references, terms, targets[0], start.labels[0]) for terms in forms)
    value, labels = min(each, key=lambda result: float(result[0]))
    return Proposal(_plain(references, targets) - value - start.price, labels[None], start.price)


def _plain(references: References, targets: Tensor) -> Tensor:
    """Return the least criterion without a split, `problems`."""
    return references.criterion(references.product(*[targets[:, None]] * 2))[..., 0].amin(-1)


def _rows(matrices: Tensor, at: Tensor) -> Tensor:
    """Return one row, `... x n`, of each of `... x k x n` matrices. `at` is `... x 1`."""
    return matrices.gather(-2, at[..., None].expand(*at.shape, matrices.shape[-1]))[..., 0, :]


def _criteria(references: References, targets: Tensor, shapes: Tensor) -> Tensor:
    """Return the least criterion, `problems x k`, with each of `problems x k x n` terms added."""
    y = targets[:, None]
    pull = y[:, None] @ references.precision
    cross, own = (pull @ shapes[:, None].mT)[..., 0, :], references.product(shapes, shapes) + 1e-9
    plain = (pull * y[:, None]).sum(-1)
    return references.criterion(plain - cross.square() / own).amin(1)


def _best_plane(
    references: References, points: Tensor, targets: Tensor, is_bend: bool, random: RandomStream
) -> tuple[Tensor, Tensor]:
    """Return the criterion of the best plane, `problems`, and the runs above it, `problems x n`."""
    problems, runs, dimension = points.shape
    axes = torch.eye(dimension, dtype=points.dtype, device=points.device)[:DIRECTIONS]
    fixed = torch.cat([axes, random.normal(DIRECTIONS - len(axes) // 2, dimension)])
    normals = torch.cat([targets[:, None] @ points, fixed.expand(problems, -1, -1)], 1)
    normals = normals / normals.norm(dim=-1, keepdim=True).clamp_min(1e-12)
    places = points.new_tensor([int(share * runs) for share in SHARES]).long()
    offsets = (normals @ points.mT).sort(-1).values.index_select(-1, places)
    each = normals[:, :, None].expand(-1, -1, len(SHARES), -1), -offsets[..., None]
    planes = torch.cat(each, -1).flatten(1, 2)
    extended = torch.cat([points, torch.ones_like(points[..., :1])], -1)
    for nudge in (*NUDGES, None):
        heights = planes @ extended.mT
        shapes = heights.relu() if is_bend else (heights > 0).double()
        values, at = _criteria(references, targets, shapes).topk(4, largest=False)
        if nudge is not None:
            leaders = planes.gather(1, at[..., None].expand(-1, -1, dimension + 1))
            moves = nudge * random.normal(DIRECTIONS, 1, dimension + 1) / dimension**0.5
            planes = torch.cat([leaders, (leaders[:, None] + moves).flatten(1, 2)], 1)
    return values[:, 0], _rows(heights, at[:, :1]) > 0


def _flipped(
    references: References, terms: Tensor, y: Tensor, start: Tensor
) -> tuple[Tensor, Tensor]:
    """Flip labels greedily, while the runs of one side have `n x J` terms of their own.

    Return the criterion with the price of the flips and of the terms, and the `n` labels.
    """
    precision, count = references.precision[0], terms.shape[-1]
    pull, diagonal = precision @ y, precision.diagonal(dim1=-2, dim2=-1)
    ridge = torch.diag(terms.new_tensor([1e-6] + [SLOPES_RIDGE] * (count - 1)))
    squares = diagonal[..., None, None] * terms[:, :, None] * terms[:, None]
    labels, best = start, y.new_tensor(math.inf)
    for _ in range(len(y) // 3):
        basis = terms * labels[:, None]
        spread, turn = precision @ basis, terms * (1 - 2 * labels.double())[:, None]
        gram, cross = basis.mT @ spread + ridge, (pull @ basis)[:, None]
        mixed = spread[..., None] * turn[:, None]
        # The last candidate flips nothing.
        grams = torch.cat([gram[:, None] + mixed + mixed.mT + squares, gram[:, None]], 1)
        crosses = torch.cat([cross + pull[..., None] * turn, cross], 1)
        fall = (torch.linalg.solve_ex(grams, crosses)[0] * crosses).sum(-1)
        values = references.criterion(((pull @ y)[:, None] - fall)[None])[0].amin(0)
        is_flipped = (labels != start).double()
        flips = is_flipped.sum() + torch.cat([1 - 2 * is_flipped, 0 * is_flipped[:1]])
        best, at = (values + FLIP_PRICE * flips).nan_to_num(math.inf).min(0)
        if int(at) == len(y):
            break
        labels = labels ^ (torch.arange(len(y), device=y.device) == at)
    return best + (count - 1) * math.log(len(y)), labels
