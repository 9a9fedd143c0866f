"""Ways to combine specs. A new one is a subclass of `Combination` here.

It can then stand wherever a `Spec` does, because all other code carries the user's `Specs` as
they are, and looks inside them only through `each_spec` and `map_specs`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeAlias

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.risk.events.spec import Spec

Specs: TypeAlias = Sequence["Spec | Combination"]
"""What a user gives as `specs`. A good part meets all of them."""


@dataclass(frozen=True)
class Combination(ABC):
    """A rule that says when a part fails, from which of the `members` it breaks.

    Each method takes one tensor for each member. Members are on different outputs, which are
    independent; `FailureEvent.of` sees to that.
    """

    members: Specs

    @abstractmethod
    def fails(self, each: Sequence[Tensor]) -> Tensor:
        """Map whether the members are broken to whether the part fails."""

    @abstractmethod
    def probability(self, each: Sequence[Tensor]) -> Tensor:
        """Map the members' failure probabilities to that of the part."""

    @abstractmethod
    def bound(self, each: Sequence[Tensor]) -> Tensor:
        """Return the most that `probability` could be, if the members were not independent."""

    @abstractmethod
    def margin(self, each: Sequence[Tensor]) -> Tensor:
        """Map the members' signed distances from failing, negative if they do, to the part's."""

    def pivotal(self, each: Sequence[Tensor]) -> list[Tensor]:
        """Return, for each member, the probability that it decides whether the part fails.

        That is Birnbaum's importance: the slope of `probability` in the member's own.
        """

        def given(at: int, value: float) -> Tensor:
            return self.probability([*each[:at], torch.full_like(each[at], value), *each[at + 1 :]])

        return [given(at, 1) - given(at, 0) for at in range(len(each))]


class AllOf(Combination):
    """A good part meets all the members. Those that are plain specs may share an output."""

    def fails(self, each: Sequence[Tensor]) -> Tensor:
        return reduce(torch.logical_or, each)

    def probability(self, each: Sequence[Tensor]) -> Tensor:
        """Return 1 − Π(1 − Mⱼ), summed so that a tiny probability keeps its digits."""
        return reduce(lambda a, b: a + b * (1 - a), each)

    def bound(self, each: Sequence[Tensor]) -> Tensor:
        """Return the union bound min(1, ΣMⱼ) (Oger et al. 2015, §4)."""
        return reduce(torch.add, each).clamp_max(1)

    def margin(self, each: Sequence[Tensor]) -> Tensor:
        return reduce(torch.minimum, each)

    def pivotal(self, each: Sequence[Tensor]) -> list[Tensor]:
        """Return the probability that all the others pass, from one sum of logarithms."""
        passing = (1 - torch.stack(torch.broadcast_tensors(*each))).clamp_min(1e-12).log()
        return list((passing.sum(0) - passing).exp())


class Unless(Combination):
    """A part fails if it breaks the first member, unless it breaks the second as well."""

    def fails(self, each: Sequence[Tensor]) -> Tensor:
        return each[0] & ~each[1]

    def probability(self, each: Sequence[Tensor]) -> Tensor:
        return each[0] * (1 - each[1])

    def bound(self, each: Sequence[Tensor]) -> Tensor:
        return torch.minimum(each[0], 1 - each[1])

    def margin(self, each: Sequence[Tensor]) -> Tensor:
        return torch.maximum(each[0], -each[1])

    def pivotal(self, each: Sequence[Tensor]) -> list[Tensor]:
        return [1 - each[1], each[0]]


class Not(Combination):
    """The event that the one member is met. Its probability is the yield."""

    def fails(self, each: Sequence[Tensor]) -> Tensor:
        return ~each[0]

    def probability(self, each: Sequence[Tensor]) -> Tensor:
        # The draws' weights add up to 1 only within rounding, which must not pass for a yield.
        return (1 - each[0]) * (each[0] < 1 - 1e-15)

    bound = probability

    def margin(self, each: Sequence[Tensor]) -> Tensor:
        return -each[0]


def as_specs(specs: Any) -> Specs:
    """Check a user's one spec or several, and return them as a tuple."""
    several = tuple(specs) if hasattr(specs, "__iter__") else (specs,)
    if not several or not all(isinstance(spec, Spec | Combination) for spec in several):
        raise InputError(
            f"specs is {specs!r}. Give a Spec, such as Spec(lower=0), or a list of them."
        )
    return tuple(each for spec in several for each in _one_for_each_output(spec))


def _one_for_each_output(spec: Spec | Combination) -> Specs:
    if isinstance(spec, Spec) and isinstance(spec.output, tuple):
        return [spec.on(output) for output in spec.output]
    return [spec]


def each_spec(specs: Specs) -> Iterator[Spec]:
    """Yield every plain `Spec`, depth first."""
    for spec in specs:
        yield from (spec,) if isinstance(spec, Spec) else each_spec(spec.members)


def map_specs(change: Callable[[Spec], Spec], specs: Specs) -> Specs:
    """Return the same combinations, with `change` applied to every plain `Spec`."""
    return [
        change(x) if isinstance(x, Spec) else replace(x, members=map_specs(change, x.members))
        for x in specs
    ]
