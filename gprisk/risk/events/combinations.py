"""Ways to combine specs. A new one is a subclass of `Combination` here.

It can then stand wherever a `Spec` does, because all other code carries the user's `Specs` as
they are, and looks inside them only through `each_spec` and `map_specs`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations
from typing import Any, TypeAlias

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.numerics.arguments import check_count
from gprisk.risk.events.spec import Spec

Specs: TypeAlias = Sequence["Spec | Combination"]
"""What a user gives as `specs`. A good part meets all of them."""


@dataclass(frozen=True)
class Combination(ABC):
    """A rule that says when a part fails, from which of the `members` it breaks.

    Each method takes one tensor for each member, and takes the members as independent. Where
    they are not, `dependence.py` mends the result.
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

    def cuts(self, count: int) -> Iterable[tuple[int, ...]]:
        """Return the least sets of its `count` members whose breaking makes a part fail.

        The search for rare failures follows each of them, if they are known.
        """
        return ()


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

    def cuts(self, count: int) -> Iterable[tuple[int, ...]]:
        return combinations(range(count), 1)


@dataclass(frozen=True, init=False, repr=False)
class AtLeast(Combination):
    """A part is good when at least `k` of the `members` are.

    A member is a `Spec`, a list whose entries must all be good, or another `AtLeast`. An output
    may be in several members.

    Example:
        AtLeast(2, [Spec(lower=0, output=name) for name in ("left", "middle", "right")])
    """

    k: int

    def __init__(self, k: int, members: Any) -> None:
        listed = as_specs(members) if isinstance(members, Spec) else members
        if isinstance(listed, str) or not isinstance(listed, Iterable):
            raise InputError(f"AtLeast: members is {members!r}. Give a list of them, after k.")
        each = [as_specs(member) for member in listed]
        object.__setattr__(self, "members", tuple(AllOf(x) if x[1:] else x[0] for x in each))
        object.__setattr__(self, "k", check_count("AtLeast: k", k))
        if self.k > len(each):
            raise InputError(
                f"AtLeast: k is {k}, and it has {len(each)} members, so no part could be good. "
                "Lower k. A Spec on a list of outputs is one member."
            )

    def fails(self, each: Sequence[Tensor]) -> Tensor:
        return _stacked(each).sum(0) > len(each) - self.k

    def probability(self, each: Sequence[Tensor]) -> Tensor:
        """Count the good members, or the broken ones if fewer of those decide."""
        spare = len(each) - self.k
        if self.k <= spare:
            return _counts([(1 - p, p) for p in each], self.k)[:-1].sum(0)
        return _counts([(p, 1 - p) for p in each], spare + 1)[-1]

    def bound(self, each: Sequence[Tensor]) -> Tensor:
        """Apply Markov's inequality to the members that are left if the j likeliest all fail."""
        sums = _stacked(each).sort(0).values.cumsum(0)[self.k - 1 :]
        needed = torch.arange(1, len(sums) + 1, device=sums.device)
        return (sums.movedim(0, -1) / needed).amin(-1).clamp_max(1)

    def margin(self, each: Sequence[Tensor]) -> Tensor:
        return _stacked(each).sort(0).values[len(each) - self.k]

    def cuts(self, count: int) -> Iterable[tuple[int, ...]]:
        return combinations(range(count), count - self.k + 1)

    def __repr__(self) -> str:
        members = [list(x.members) if isinstance(x, AllOf) else x for x in self.members]
        return f"AtLeast({self.k}, {members})"


def _stacked(each: Sequence[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*each))


def _counts(each: Sequence[tuple[Tensor, Tensor]], most: int) -> Tensor:
    """Return the probabilities that 0, 1, … and `most` or more independent events happen.

    Each has the probabilities that it does and that it does not. No terms cancel, so a tiny result
    keeps its digits.
    """
    nothing = torch.zeros_like(_stacked([happens for happens, _ in each])[0])
    counts = torch.stack([nothing + 1, *[nothing] * most])
    for happens, stays in each:
        kept = torch.cat([counts[:-1] * stays, counts[-1:]])
        counts = kept + torch.cat([nothing[None], counts[:-1] * happens])
    return counts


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

    def cuts(self, count: int) -> Iterable[tuple[int, ...]]:
        return [(0,)]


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
    """Check a user's one spec or several, and return them as a tuple without inner lists."""
    if isinstance(specs, Spec) and isinstance(specs.output, tuple):
        return tuple(specs.on(output) for output in specs.output)
    if isinstance(specs, Spec | Combination):
        return (specs,)
    several = tuple(specs) if isinstance(specs, Iterable) and not isinstance(specs, str) else ()
    if not several or not all(isinstance(x, Spec | Combination | list | tuple) for x in several):
        raise InputError(
            f"specs is {specs!r}. Give a Spec, such as Spec(lower=0), or a list of them."
        )
    return tuple(each for spec in several for each in as_specs(spec))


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
