"""What a fit may choose among."""

from dataclasses import dataclass
from typing import Self

from gprisk.errors import check_choice
from gprisk.models.core.profiles import KERNELS

OPTIONS = {
    "hyperparameters": ("auto", "mode", "average"),
    "directions": ("auto", "axes", "learned"),
    "transform": ("auto", "none", "log", "boxcox"),
    "response": ("auto", "smooth", "piecewise", "binary"),
}
FEW_DRAWS, MANY_DRAWS = 8, 32

MANY_INPUTS = 40
"""With more inputs, only the leading ones get a length scale of their own: see `sparsity`."""

MOST_IN_A_DIRECTION = 500
"""Directions that are asked for span all the inputs up to this many, and else the leading ones."""

MOST_RANK = 2
MOST_DIRECTED_INPUTS, MOST_DIRECTED_COLUMNS = 24, 64
"""With more inputs, directions are learned only on request: each has a parameter for each input,
and for each level of a category."""


@dataclass(frozen=True)
class Choices:
    """The kernel families that a fit may try, and the options of `fit` that guide the search.

    The defaults are those of a `StudentProcess` that its user trains: a single best fit.
    """

    families: tuple[int, ...] = (KERNELS.index("matern52"),)
    hyperparameters: str = "mode"
    directions: str = "axes"
    transform: str = "none"
    response: str = "smooth"

    @classmethod
    def of(cls, kernel: object, **options: str) -> Self:
        """Check the options of `fit`. A user's own kernel leaves `families` empty."""
        for name, value in options.items():
            check_choice(name, value, OPTIONS[name])
        families = tuple(at for at, name in enumerate(KERNELS) if kernel in ("auto", name))
        return cls(families, **options)

    def draws(self, runs: int, dimension: int) -> int:
        """Return the number of draws. "auto" averages while the runs are few for the dimension."""
        if self.hyperparameters == "auto":
            return FEW_DRAWS if runs <= min(max(10 * dimension, 64), 200) else 1
        return MANY_DRAWS if self.hyperparameters == "average" else 1

    def picks_leading(self, inputs: int) -> bool:
        """Whether only the leading ones of so many inputs get a length scale of their own."""
        return inputs > (MOST_IN_A_DIRECTION if self.directions == "learned" else MANY_INPUTS)

    def rank(self, runs: int, dimension: int, inputs: int) -> int:
        """Return the most directions that are worth a try, over so many columns of these inputs."""
        most = min(dimension - 1, MOST_RANK)
        is_few = inputs <= MOST_DIRECTED_INPUTS and dimension <= MOST_DIRECTED_COLUMNS
        if self.directions == "auto" and is_few:
            return max(min(most, (runs - 6) // dimension - 1), 0)
        return most if self.directions == "learned" else 0
