"""`Choice`: an input that takes one of a few values, such as a steel's grade."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

from gprisk.errors import InputError

MOST_VALUES = 100_000


class Choice:
    """One of some numbers, or of some texts: from a list, or from a mapping to probabilities.

    The values of a list are equally likely. Probabilities are scaled so that they add up to 1.
    In a tensor a number is itself, and a text is its place in `values`.

    Example:
        Choice({"S235": 0.7, "S355": 0.3})
    """

    def __init__(self, values: Any) -> None:
        if isinstance(values, str | set | frozenset) or not hasattr(values, "__iter__"):
            raise InputError(
                f"Choice: {values!r} is not a list. Give the values in order, as "
                '["S235", "S355"], or with their probabilities, as {"S235": 0.7, "S355": 0.3}.'
            )
        if hasattr(values, "to_dict") and _may_be_shares(values):
            raise InputError(
                "Choice: this series may hold values, or the probabilities of its index. Give its "
                ".tolist() for the first, or its .to_dict() for the second."
            )
        listed = [x.tolist() if hasattr(x, "tolist") else x for x in values]
        weights = list(values.values()) if isinstance(values, Mapping) else [1.0] * len(listed)
        if not (all(isinstance(x, str) for x in listed) or all(map(is_number, listed))):
            raise InputError(
                f"Choice: its values are {repr(listed)[:80]}. Give finite numbers only, or texts "
                "only."
            )
        if not 0 < len(set(listed)) == len(listed) <= MOST_VALUES:
            raise InputError(
                f"Choice: its values are {repr(listed)[:80]}. Give from 1 to {MOST_VALUES:,} "
                "values, each once. To make one likelier, map each to its probability."
            )
        if not all(is_number(x) and x >= 0 for x in weights) or not 0 < sum(weights) < math.inf:
            raise InputError(
                f"Choice: its probabilities are {repr(weights)[:80]}. Give numbers of 0 or more, "
                "of which some are above 0."
            )
        self.values: tuple[Any, ...] = tuple(listed)
        self.probabilities = tuple(float(weight / sum(weights)) for weight in weights)

    def __repr__(self) -> str:
        pairs = zip(self.values, self.probabilities, strict=True)
        return f"Choice({{{', '.join(f'{value!r}: {share:.4g}' for value, share in pairs)}}})"


def _may_be_shares(series: Any) -> bool:
    return all(map(is_number, series)) and list(series.index) != list(range(len(series)))


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)
