"""The estimates of Keller et al. side by side, for inputs that are known through measurements."""

import warnings
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

from gprisk.errors import InputError, ReliabilityWarning
from gprisk.inputs import Inputs
from gprisk.losses import LogQuadratic, Loss
from gprisk.risk.analyses.failure import failure_risk
from gprisk.risk.sampling.distribution import RiskDistribution


@dataclass(frozen=True)
class RiskEstimates:
    """Estimates of the risk, which differ in what they do about the uncertain laws.

    Attributes:
        maximum_likelihood: Ignores their uncertainty, and plugs in the most likely parameters.
        predictive: Averages over the posterior. It is the Bayes estimate under quadratic loss.
        normal_predictive: Averages over the normal approximation to the posterior.
        prior_predictive: Averages over the prior; None unless every prior is proper.
        bayes: Has the least expected loss.
    """

    maximum_likelihood: float
    predictive: float
    normal_predictive: float
    prior_predictive: float | None
    bayes: float

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def risk_estimates(
    model: Any, inputs: Inputs, specs: Any, loss: Loss | None = None, **options: Any
) -> RiskEstimates:
    """Return each estimate of the risk. The Bayes estimate is under `loss`, or log-quadratic loss.

    `inputs` holds at least one `Measured` input, and `options` go to `failure_risk`.
    """
    inputs = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
    if not inputs.measured:
        raise InputError(
            "inputs: none is given by measurements, so the estimates would all be the same. "
            "Use gprisk.Measured for one, or failure_risk(...).decide(loss)."
        )
    risk = failure_risk(model, inputs, specs, **options)
    return estimates_beside(risk, model, inputs, specs, loss, **options)


def estimates_beside(
    risk: RiskDistribution,
    model: Any,
    inputs: Inputs,
    specs: Any,
    loss: Loss | None,
    **options: Any,
) -> RiskEstimates:
    """Return what `risk_estimates` does, given the `risk` that `failure_risk` has found already."""

    def under(kind: str) -> float:
        laws = {name: each.law(kind) for name, each in inputs.measured.items()}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReliabilityWarning)
            return failure_risk(model, inputs.with_laws(laws), specs, **options).mean

    prior = None
    with suppress(InputError):
        prior = under("prior")
    bayes = risk.decide(loss or LogQuadratic())
    return RiskEstimates(under("maximum_likelihood"), risk.mean, under("normal"), prior, bayes)
