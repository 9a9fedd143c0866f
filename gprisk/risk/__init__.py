"""Specs, the sweep and its screening, and the distribution of the risk."""

from gprisk.risk.distribution import RiskDistribution
from gprisk.risk.failure import failure_risk
from gprisk.risk.spec import Spec

__all__ = ["RiskDistribution", "Spec", "failure_risk"]
