"""The normal copula: the inputs' normal scores are correlated."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.numerics.arguments import as_tensor, column_names
from gprisk.numerics.devices import HOST

LEAST_EIGENVALUE = 1e-10


class CorrelationError(InputError):
    """A fault in the correlation. Its one argument is the cause and the way out."""

    def __str__(self) -> str:
        return f"correlation: {self.args[0]}"


def check_correlation(correlation: Any, names: Sequence[str]) -> Tensor | None:
    """Return the `D x D` matrix on the CPU, or None if the inputs are independent."""
    if correlation is None:
        return None
    if column_names(correlation) and set(names) <= set(getattr(correlation, "index", ())):
        correlation = correlation.loc[list(names)]
    matrix = as_tensor(correlation, "correlation", names=names, device=HOST).detach()
    if matrix.shape != (len(names),) * 2:
        raise CorrelationError(
            f"it has the shape {tuple(matrix.shape)}. Give a {len(names)} x "
            f"{len(names)} matrix, in the order of the inputs."
        )
    eye = torch.eye(len(names), dtype=torch.float64, device=HOST)
    faults = {
        "is not between −1 and 1": ~(matrix.abs() <= 1 + 1e-9),
        "is not 1": (matrix - 1).abs() * eye > 1e-9,
        "differs from its mirror image": (matrix - matrix.mT).abs() > 1e-9,
    }
    for fault, places in faults.items():
        for row, column in places.nonzero()[:1].tolist():
            raise CorrelationError(
                f'the entry of "{names[row]}" and "{names[column]}", '
                f"{matrix[row, column]:g}, {fault}. Give a symmetric matrix of correlations."
            )
    matrix = torch.where(eye > 0, 1, (matrix + matrix.mT) / 2)
    values, vectors = torch.linalg.eigh(matrix)
    if values[0] < LEAST_EIGENVALUE:
        involved = vectors[:, 0].abs() > 0.3 * vectors[:, 0].abs().max()
        listed = ", ".join(name for name, part in zip(names, involved, strict=True) if part)
        raise CorrelationError(
            f"the matrix is not positive definite (its least eigenvalue is "
            f"{values[0]:.3g}). The correlations among {listed} contradict each other, or make one "
            "input a function of the others. Weaken them, or leave out that input."
        )
    return None if torch.equal(matrix, eye) else matrix
