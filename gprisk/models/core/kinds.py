"""The three fields of Oger et al. (2015): what each does about the trend and the variance."""

import math
from dataclasses import dataclass

from torch import Tensor

from gprisk.models.core.kriging import Kriging


@dataclass(frozen=True)
class FieldKind:
    """Whether the trend's coefficients and σ are integrated out, or plugged in."""

    name: str
    integrates_trend: bool
    integrates_scale: bool

    def count(self, kriging: Kriging) -> int:
        """Return the divisor of S in the field's variance: n − p − 1, n − p or n."""
        return kriging.runs - self.integrates_trend * kriging.terms - self.integrates_scale

    def dof(self, kriging: Kriging) -> float:
        """Return the posterior's degrees of freedom ν, which are infinite for a Gaussian field."""
        return float(self.count(kriging)) if self.integrates_scale else math.inf

    def variance(self, kriging: Kriging, given: Tensor | None) -> Tensor:
        """Return σ² with shape `batch`. With known noise it is `given`, as a hyperparameter."""
        return kriging.residual_norm2 / self.count(kriging) if given is None else given

    def criterion(self, kriging: Kriging, given: Tensor | None) -> Tensor:
        """Return −2 log marginal likelihood, with shape `batch`.

        Oger et al. (2015), §2.4.2, where the square root over the trend's term is missing.
        """
        count, variance = self.count(kriging), self.variance(kriging, given)
        value = count * variance.log() + kriging.residual_norm2 / variance + kriging.log_det
        if self.integrates_trend:
            value = value + kriging.trend_log_det
        constant = (count + self.integrates_scale) * math.log(2 * math.pi)
        if self.integrates_scale:
            constant += count * (math.log(count / 2) - 1) - 2 * math.lgamma(count / 2) + math.log(4)
        return value + constant


KINDS = {
    "student": FieldKind("student", integrates_trend=True, integrates_scale=True),
    "gaussian": FieldKind("gaussian", integrates_trend=True, integrates_scale=False),
    "simple": FieldKind("simple", integrates_trend=False, integrates_scale=False),
}
