"""All that `risk` and `acquisition` may ask of a model.

A model's prediction is a mixture of components, such as the draws of the hyperparameters. Points
are `m x D`, after `transform_inputs`. `studies` is the batch shape, which is empty for one study.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import reduce
from typing import NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from gprisk.caveats import Caveat

ValuePaths = Callable[[Tensor], Tensor]
"""Maps m points to `paths x m` values of one output, in the user's units."""


class Runs(NamedTuple):
    """The runs that a model was fitted to, in the user's units."""

    X: Tensor  # studies x n x D
    Y: Tensor  # studies x n x outputs; NaN where a run has no value, or a wild one
    names: Sequence[str] | None = None  # what a warning calls each run, if not by its number
    missing: Tensor | None = None  # shaped like Y: its NaNs, but for outputs that were not measured
    unsteered: Tensor | None = None  # the inputs of those that no study chose, if that is known

    @property
    def gaps(self) -> Tensor:
        """Where a run should have given a value and did not, shaped like Y."""
        return self.Y.isnan() if self.missing is None else self.missing

    @property
    def judged(self) -> Tensor:
        """Y for the specs to judge, in which an output that was not measured has a usual value."""
        return self.Y.where(self.Y.isnan() == self.gaps, self.Y.nanmedian(-2, True).values)

    def name(self, run: int) -> str:
        return f"run {run + 1}" if self.names is None else self.names[run]


class Limits(NamedTuple):
    """K limits on one output, in the user's units."""

    values: Tensor  # studies x K
    groups: Sequence[int]  # the sizes of their groups
    tie_is_above: Tensor  # studies x K: whether a value on the limit counts as exceeding it

    def exceeded_by(self, y: Tensor) -> Tensor:
        """Map exact values, `m` or `... x 1 x m`, to 1 where they count as above, `... x K x m`."""
        limits = self.values[..., None]
        return torch.where(self.tie_is_above[..., None], y >= limits, y > limits).double()


class Bound(NamedTuple):
    """A limit that one output of one study must not pass. A value on it does not."""

    output: int
    value: float
    is_upper: bool


class Tails(NamedTuple):
    """The probabilities that an output exceeds its K limits, `studies x components x K x m`.

    P(y > limit) is 1 − `other_side` where `above` is 1, and `other_side` where it is 0. The two are
    kept apart, so that a tiny probability on either side keeps its digits.
    """

    above: Tensor  # 1 where the component's median is above the limit, and else 0
    other_side: Tensor | None = None  # the probability of the other side; None if that is 0
    noise_share: Tensor | float = 0.0  # noise over the squared scale; its K axis may be 1 long


class Noise(NamedTuple):
    """What an output's noise does to its risk."""

    treatment: str  # "counted" or "excluded", or "none" if it is negligible
    log_std_variance: np.ndarray  # studies: the variance of the log std of any counted noise

    @classmethod
    def combined(cls, each: Sequence[Self]) -> Self:
        """Return the noise of several fields: the first treatment, and the largest variance."""
        treatment = next((x.treatment for x in each if x.treatment != "none"), "none")
        return cls(treatment, reduce(np.maximum, (x.log_std_variance for x in each), np.zeros(())))


class Screen(Protocol):
    """A cheap test that shows, for most points, on which side of each limit they lie."""

    def __call__(self, points: Tensor) -> tuple[Tensor | Tails, Tensor]:
        """Return `Tails.above`, and a mask, `m`, of the points at which it is not shown.

        A cheaper way to the model's own probabilities returns all of `Tails`, and a mask of the
        points at which they are not accurate enough. For a batch, the mask is `studies x m`.
        """


class ExceedancePaths(Protocol):
    """Posterior paths of an output, against its K limits."""

    @property
    def tile(self) -> int:
        """The number of points to evaluate at once."""

    def __call__(self, points: Tensor) -> Tensor:
        """Return P(y > limit) given each path, `paths x K x m`. Without noise it is 0 or 1."""


class Exceedance(Protocol):
    """The marginal distribution of one output at each point, against K limits.

    The limits come in groups. What it says about those of one group must follow from one
    distribution, and must not depend on the other groups.
    """

    @property
    def weights(self) -> Tensor:
        """The components' weights, `studies x components`."""

    @property
    def noise(self) -> Noise:
        """Whether the output's noise counts in the risk, and how uncertain its level is."""

    def tails(self, points: Tensor) -> Tails:
        """Return the probabilities of exceeding each limit at `m x D` points."""

    def gaps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return median − limit, `components x K x m`, and the predictive scale, `components x m`.

        Their unit is roughly the output's std. They guide one study's search for rare failures.
        """

    def screens(self, tolerance: float, pilot: Tensor) -> Sequence[Screen]:
        """Return the screens that save time on points like `pilot`, to be tried in turn, if any.

        A point that one of them decides is wrong with a probability below `tolerance`. That is
        proved for one study, and rests on a measured margin for a batch.
        """

    def paths(self, count: int, seed: int) -> ExceedancePaths | None:
        """Return posterior paths of one study, or None if the model has no uncertainty."""

    def given_paths(self, count: int, seed: int) -> "Exceedance | None":
        """Return the exceedance under each of `count` paths of its boundaries and scatter, if any.

        Its `tails` have those paths in the place of `studies`. A boundary is where the response
        jumps, or where a flag changes.
        """

    def caveats(self) -> Iterator[Caveat]:
        """Yield the reasons to distrust the model of this output near these limits."""


@runtime_checkable
class OfBounds(Protocol):
    """The `Exceedance` from `any_passed`, which can also speak of each of its L bounds."""

    def bound_gaps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return how far the median is past each bound, and the predictive scale, each `L x m`."""


@runtime_checkable
class Sparse(Protocol):
    """A `PredictiveModel` that may depend on only some of its inputs."""

    @property
    def set_aside(self) -> Collection[int]:
        """The inputs on which no prediction depends. The analyses need not vary them."""


class PredictiveModel(Protocol):
    """A model as the analyses see it. Its outputs are independent, but for its `coupling`."""

    @property
    def input_names(self) -> Sequence[str] | None: ...

    @property
    def output_names(self) -> Sequence[str] | None: ...

    @property
    def categories(self) -> Mapping[int, Sequence[str] | None]:
        """The columns that it takes to have no order, each with any labels of its codes."""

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
        """The training data, or None for a model that has none, or does not show them."""

    @property
    def is_exact(self) -> bool:
        """Whether it is the simulator itself, which never extrapolates."""

    @property
    def batch_shape(self) -> torch.Size:
        """The shape `studies`, which is empty for one study."""

    @property
    def failed(self) -> np.ndarray:
        """Which studies could not be fitted; it broadcasts to `studies`."""

    @property
    def apart(self) -> np.ndarray:
        """Which studies are to be integrated one at a time; it broadcasts to `studies`."""

    @property
    def separable(self) -> bool:
        """Whether `part` can take some studies out of the batch."""

    @property
    def path_budget(self) -> int | None:
        """The most points at which its paths can be evaluated in all, or None for no limit.

        Paths with a budget remember their points, so they cannot be shared among workers.
        """

    @property
    def coupled(self) -> Collection[int]:
        """The outputs of one study with correlated errors, for which it has `any_passed`."""

    @property
    def coupling(self) -> Tensor:
        """The correlations of its errors and of noise, `2 x outputs x outputs`; or empty."""

    def error_correlations(self, points: Tensor) -> Tensor | None:
        """Map `b x q x D` points to the usual correlations among each q of them, if it has errors.

        They are those of the model's error, `outputs x q x q`.
        """

    def any_passed(self, bounds: Sequence[Bound]) -> Exceedance:
        """Return the exceedance of ½ by the flag that any of these `coupled` outputs passes."""

    def transform_inputs(self, points: Tensor) -> Tensor:
        """Map points in the user's units to those that everything else here takes."""

    def exceedance(self, output: int, limits: Limits) -> Exceedance: ...

    def absence(self, outputs: tuple[int, ...], limits: Limits) -> Exceedance:
        """Return the exceedance of the flag that any of these outputs has no value.

        It is asked only about outputs that have a NaN among the `runs` of one study.
        """

    def value_paths(
        self, output: int, count: int, seed: int, *, noisy: bool = False, near: float | None = None
    ) -> ValuePaths:
        """Return posterior paths of an output; if `noisy`, with the noise that counts in a risk.

        `near` is the value of the output, if any, about which the leave-one-out check is made.
        """

    def part(self, studies: slice | int) -> "PredictiveModel":
        """Return the model of some of the flattened batch, or of one study."""

    def caveats(self, points: Tensor) -> Iterator[Caveat]:
        """Yield the reasons to distrust the model at points like these, whatever is asked."""


@runtime_checkable
class Ensemble(Protocol):
    """A `PredictiveModel` whose components are its members, the same ones for every output."""

    @property
    def member_weights(self) -> Tensor:
        """The members' weights, which sum to 1."""


def lacks_covariance(model: PredictiveModel) -> bool:
    """Whether it says that it knows the size of its errors, but not how they go together."""
    return getattr(model, "lacks_covariance", False)


class Moments(NamedTuple):
    """The location and the scale of a smooth response, each `... x components x m`."""

    location: Tensor
    scale: Tensor


class Lookahead(Protocol):
    """What further runs would teach about one field of one study.

    Values are latent: on that scale, each component is a Student process with `dof`.
    """

    @property
    def dof(self) -> float: ...

    @property
    def weights(self) -> Tensor:
        """The components' weights, `components`."""

    @property
    def unit(self) -> Tensor:
        """The size of one latent unit in the user's units, at a typical output of the runs."""

    def latent(self, limits: Tensor) -> Tensor:
        """Map K limits in the user's units to `components x K` latent ones."""

    def noise_scale(self, points: Tensor) -> Tensor:
        """Return the noise's scale at `N x D` points. It broadcasts to `components x N`."""

    def sequential_moments(self, batches: Tensor) -> Moments:
        """Return the moments at `b x q x D` points, each `b x components x q`.

        Each point's scale is conditional on the earlier points of its batch.
        """

    def variance_reduction(self, points: Tensor) -> tuple[Moments, "Reduction"]:
        """Return the moments at `N x D` points, and what further runs would remove of them."""


Reduction = Callable[[Tensor | None], Callable[[Tensor], Tensor]]
"""Takes any `p x D` pending points, and returns a function of `b x q x D` candidate batches.

That gives the share of each point's squared scale that running the pending points and a batch would
remove, `b x components x N`. The work on the pending points is done once for all the batches."""


class OutputLookahead(Protocol):
    """One output as acquisition sees it: the fields that decide it, such as surfaces and gates."""

    @property
    def fields(self) -> Sequence[Lookahead]: ...

    def exceeding(self, limits: Limits, each: Sequence[Tensor]) -> Tensor:
        """Map the probability that each field exceeds its `latent` limits to the output's own.

        All are `... x K x m`, and the result is linear in each one.
        """
