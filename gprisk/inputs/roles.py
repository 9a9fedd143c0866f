"""What each input is: continuous, discrete, a category or a constant.

Designs, samplers, fits and studies ask an input's `Role`, and never look at the type of its law.
"""

from typing import Any, Literal, NamedTuple, Self

import numpy as np
from scipy import stats

from gprisk.errors import InputError
from gprisk.inputs.choice import Choice, is_number
from gprisk.inputs.laws import as_law
from gprisk.inputs.margins import Margin, normal_scores
from gprisk.inputs.measured import Measured
from gprisk.inputs.steps import Steps, is_discrete

Kind = Literal["continuous", "discrete", "category", "constant"]

MOST_LEVELS = 32
"""A choice of more numbers than this is taken to be ordered, since few runs could not tell so many
levels apart. A choice of fewer is a category, as its numbers may be mere names."""


class Role(NamedTuple):
    """One input's law as it was given, its kind, its quantile function, and any labels."""

    law: Any
    kind: Kind
    margin: Margin | Steps
    labels: tuple[str, ...] | None = None  # of an input whose values are text

    @classmethod
    def of(cls, name: str, law: Any) -> Self:
        """Check what a user gives as an input's law."""
        law = law.law() if isinstance(law, Measured) else law
        law = law.item() if getattr(law, "shape", None) == () and hasattr(law, "item") else law
        if isinstance(law, stats.rv_discrete) and hasattr(law, "xk"):
            law = law()
        if isinstance(law, float) and not is_number(law):
            raise InputError(f'inputs: "{name}" is {law}. Give a finite number, or a law.')
        if isinstance(law, str | Choice) or is_number(law):
            return cls._of_choice(law, law if isinstance(law, Choice) else Choice([law]))
        if is_discrete(law):
            steps = Steps.of_law(name, law)
            return cls(law, "discrete" if len(steps.values) > 1 else "constant", steps)
        law = as_law(name, law, others="a discrete one, a gprisk.Choice, or a constant")
        return cls(law, "continuous", Margin(law))

    @classmethod
    def _of_choice(cls, law: Any, choice: Choice) -> Self:
        is_text, count = isinstance(choice.values[0], str), len(choice.values)
        steps = Steps(range(count) if is_text else choice.values, choice.probabilities)
        kind: Kind = "category" if is_text or count <= MOST_LEVELS else "discrete"
        return cls(
            law, kind if count > 1 else "constant", steps, choice.values if is_text else None
        )

    @property
    def steps(self) -> Steps | None:
        """The values that it takes, or None if it is continuous."""
        return self.margin if isinstance(self.margin, Steps) else None

    @property
    def is_ordered(self) -> bool:
        """Whether it varies along a scale, and so has a mean and two tails."""
        return self.kind in ("continuous", "discrete")

    def scores(self, x: np.ndarray) -> np.ndarray:
        """Return the normal scores of some of its values."""
        return normal_scores(self.law, x) if self.steps is None else self.steps.scores(x)

    def written(self, value: float) -> float | str:
        """Return a value as its user would write it."""
        return value if self.labels is None else self.labels[round(value)]

    def summary(self) -> str:
        if self.kind == "constant" or isinstance(self.law, Choice):
            return repr(self.law)
        if self.steps is None:
            low, high = self.law.ppf(0.05), self.law.ppf(0.95)
        else:
            low, high = self.steps.quantile(0.05), self.steps.quantile(0.95)
        family = self.law.dist.name if hasattr(self.law, "dist") else type(self.law).__name__
        return f"{family}, 90% in [{low:.4g}, {high:.4g}]"
