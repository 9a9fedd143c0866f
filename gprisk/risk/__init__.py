"""Specs, the distribution of the failure risk, risk curves, sensitivity and the best design."""

from gprisk.risk.analyses.centring import yield_gradient, yield_map
from gprisk.risk.analyses.curve import RiskCurve, risk_curve
from gprisk.risk.analyses.estimators import risk_estimates
from gprisk.risk.analyses.failure import failure_risk
from gprisk.risk.analyses.perturbation import pli
from gprisk.risk.analyses.quantiles import output_quantile
from gprisk.risk.analyses.sobol import sobol_indices
from gprisk.risk.events.combinations import AtLeast
from gprisk.risk.events.spec import Spec
from gprisk.risk.optimising.goal import Goal
from gprisk.risk.optimising.optimum import optimize_design
from gprisk.risk.sampling.distribution import RiskDistribution

__all__ = [
    "AtLeast",
    "Goal",
    "RiskCurve",
    "RiskDistribution",
    "Spec",
    "failure_risk",
    "optimize_design",
    "output_quantile",
    "pli",
    "risk_curve",
    "risk_estimates",
    "sobol_indices",
    "yield_gradient",
    "yield_map",
]
