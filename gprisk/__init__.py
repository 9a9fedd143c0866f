"""The distribution of a failure risk from a few runs of a simulator.

Names are loaded on first use, so that `import gprisk` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gprisk.errors import InputError, ReliabilityWarning

if TYPE_CHECKING:
    from gprisk.inputs import Choice, Inputs, Measured
    from gprisk.losses import decide
    from gprisk.models import StudentMarginalLogLikelihood, StudentProcess, fit, load, sample_paths
    from gprisk.risk import (
        AtLeast,
        Goal,
        RiskCurve,
        RiskDistribution,
        Spec,
        failure_risk,
        optimize_design,
        output_quantile,
        pli,
        risk_curve,
        risk_estimates,
        sobol_indices,
        yield_gradient,
        yield_map,
    )
    from gprisk.study.active.study import Study

__version__ = "0.1.0"
__all__ = [
    "AtLeast",
    "Choice",
    "Goal",
    "InputError",
    "Inputs",
    "Measured",
    "ReliabilityWarning",
    "RiskCurve",
    "RiskDistribution",
    "Spec",
    "StudentMarginalLogLikelihood",
    "StudentProcess",
    "Study",
    "decide",
    "failure_risk",
    "fit",
    "load",
    "optimize_design",
    "output_quantile",
    "pli",
    "risk_curve",
    "risk_estimates",
    "sample_paths",
    "sobol_indices",
    "yield_gradient",
    "yield_map",
]

_HOMES = ("inputs", "losses", "models", "risk", "study.active.study")
"""The modules that define the public names, in an order in which each imports only earlier ones."""

_PACKAGES = ("acquisition", "inputs", "losses", "models", "problems", "report", "risk", "study")


def __getattr__(name: str) -> Any:
    if name in _PACKAGES or name == "sklearn":  # that needs an extra, so `dir` does not list it
        return import_module(f"gprisk.{name}")
    for home in _HOMES if name in __all__ else ():
        if hasattr(module := import_module(f"gprisk.{home}"), name):
            return getattr(module, name)
    raise AttributeError(f"module 'gprisk' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_PACKAGES})
