"""All that `risk` and `acquisition` may ask of a model.

A model's prediction is a mixture of components, such as the draws of the hyperparameters. Points
are `m x D`, after `transform_inputs`. `studies` is the batch shape, which is empty for one study.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from gprisk.caveats import Caveat

ValuePaths = Callable[[Tensor], Tensor]
"""Maps m points to `paths x m` values of one output, in the user's units."""


class Runs(NamedTuple):
    """The runs that a model was fitted to, in the user's units."""

    X: Tensor  # studies x n x D
    Y: Tensor  # studies x n x outputs


class Tails(NamedTuple):
    """An output against its K limits. Each is `studies x components x K x m`.

    P(y > limit) is `above`, less `crossing` if that is 1 and plus `crossing` if it is 0. The two
    are kept apart, so that a tiny probability on either side keeps its digits.
    """

    above: Tensor  # 1 where the component's median is above the limit, and else 0
    crossing: Tensor | None = None  # the probability of the other side; None if that is 0
    noise_share: Tensor | float = 0.0  # of the squared scale; its K axis may have length 1


class Noise(NamedTuple):
    """What an output's noise does to its risk."""

    treatment: str  # "counted" or "excluded", or "none" if there is none worth a word
    log_std_variance: np.ndarray  # studies: the uncertainty about the noise that is counted


class Screen(Protocol):
    """A cheap test that proves, for most points, on which side of each limit they lie."""

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return `Tails.above`, and a mask, `m`, of the points at which it is not proved."""


class ExceedancePaths(Protocol):
    """Posterior paths of an output, against its K limits."""

    @property
    def tile(self) -> int:
        """The number of points to evaluate at once."""

    def __call__(self, points: Tensor) -> Tensor:
        """Return P(y > limit) given each path, `paths x K x m`. Without noise it is 0 or 1."""


class Exceedance(Protocol):
    """The marginal distribution of one output at each point, against K limits.

    What it says about one limit must not depend on the others.
    """

    @property
    def weights(self) -> Tensor:
        """The components' weights, `studies x components`."""

    @property
    def noise(self) -> Noise: ...

    def tails(self, points: Tensor) -> Tails: ...

    def gaps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return median − limit, `components x K x m`, and the predictive scale, `components x m`.

        They are in about stds of the output, and guide the search for rare failures of one study.
        """

    def screens(self, tolerance: float, pilot: Tensor) -> Sequence[Screen]:
        """Return the screens that save time on points like `pilot`, to be tried in turn, if any.

        A point that one of them decides is wrong with a probability below `tolerance`.
        """

    def paths(self, count: int, seed: int) -> ExceedancePaths | None:
        """Return posterior paths of one study, or None if the model has no uncertainty."""

    def caveats(self) -> Iterator[Caveat]:
        """Yield the reasons to distrust the model of this output near these limits."""


class PredictiveModel(Protocol):
    """A model as the analyses see it. Given the model, its outputs are independent."""

    @property
    def input_names(self) -> Sequence[str] | None: ...

    @property
    def output_names(self) -> Sequence[str] | None: ...

    @property
    def input_count(self) -> int: ...

    @property
    def output_count(self) -> int: ...

    @property
    def device(self) -> torch.device: ...

    @property
    def components(self) -> int:
        """How many components a prediction has, which sets the size of a block of points."""

    @property
    def runs(self) -> Runs | None:
        """None for a model that holds everywhere, so that nothing is an extrapolation."""

    @property
    def batch_shape(self) -> torch.Size:
        """`studies`."""

    @property
    def failed(self) -> np.ndarray:
        """Which studies could not be fitted; it broadcasts to `studies`."""

    @property
    def separable(self) -> bool:
        """Whether `part` can take some studies out of the batch."""

    @property
    def path_budget(self) -> int | None:
        """The most points at which its paths can be asked in all, or None if there is no limit.

        Paths with a budget remember their points, so they cannot be shared among workers.
        """

    def transform_inputs(self, points: Tensor) -> Tensor:
        """Map points in the user's units to those that everything else here takes."""

    def exceedance(self, output: int, limits: Tensor) -> Exceedance:
        """Return an output against `studies x K` limits, which are in the user's units."""

    def value_paths(
        self, output: int, count: int, seed: int, *, noisy: bool = False, near: float | None = None
    ) -> ValuePaths:
        """Return posterior paths of an output; if `noisy`, with the noise that counts in a risk.

        `near` is the value of the output at which their spread must be right, if there is one.
        """

    def part(self, studies: slice | int) -> Self:
        """Return the model of some of the flattened batch, or of one study."""

    def caveats(self) -> Iterator[Caveat]:
        """Yield the reasons to distrust the model, whatever is asked of it."""


class Moments(NamedTuple):
    """The location and the scale of a smooth response, each `... x components x m`."""

    location: Tensor
    scale: Tensor


class Lookahead(Protocol):
    """What further runs would teach about one output of one study. Acquisition asks for this.

    Values are latent: on that scale, each component is a Student process with `dof`.
    """

    @property
    def dof(self) -> float: ...

    @property
    def weights(self) -> Tensor:
        """The components' weights, `components`."""

    @property
    def unit(self) -> Tensor:
        """One latent unit, in the user's units, amid the runs."""

    def latent(self, limits: Tensor) -> Tensor:
        """Map K limits in the user's units to `components x K` latent ones."""

    def in_turn(self, batches: Tensor) -> Moments:
        """Take `b x q x D` points, and give each the scale that the earlier ones leave."""

    def watching(self, points: Tensor) -> tuple[Moments, Callable[[Tensor], Tensor]]:
        """Return the moments at N points, and what running `b x q x D` batches would do there.

        The function returns the share of the squared scale that goes, `b x components x N`.
        """
