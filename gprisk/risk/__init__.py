"""Specs, the sweep, the risk's distribution, curves, sensitivity and decisions."""

from gprisk.risk.centring import yield_gradient, yield_map
from gprisk.risk.curve import risk_curve
from gprisk.risk.curve_result import RiskCurve
from gprisk.risk.distribution import RiskDistribution
from gprisk.risk.estimators import risk_estimates
from gprisk.risk.failure import failure_risk
from gprisk.risk.perturbation import pli
from gprisk.risk.quantiles import output_quantile
from gprisk.risk.sobol import sobol_indices
from gprisk.risk.spec import Spec

__all__ = [
    "RiskCurve",
    "RiskDistribution",
    "Spec",
    "failure_risk",
    "output_quantile",
    "pli",
    "risk_curve",
    "risk_estimates",
    "sobol_indices",
    "yield_gradient",
    "yield_map",
]
