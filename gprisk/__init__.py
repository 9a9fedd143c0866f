"""The distribution of a failure risk from a few runs of a simulator.

Names are loaded on first use, so that `import gprisk` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gprisk.errors import InputError, ReliabilityWarning

if TYPE_CHECKING:
    from gprisk.inputs import Inputs
    from gprisk.models import StudentMarginalLogLikelihood, StudentProcess, fit, load, sample_paths
    from gprisk.risk import RiskDistribution, Spec, failure_risk
    from gprisk.study.loop import Study

__version__ = "0.1.0"

__all__ = [
    "InputError",
    "Inputs",
    "ReliabilityWarning",
    "RiskDistribution",
    "Spec",
    "StudentMarginalLogLikelihood",
    "StudentProcess",
    "Study",
    "failure_risk",
    "fit",
    "load",
    "sample_paths",
]

_NAMES_BY_PACKAGE = {
    "inputs": ("Inputs",),
    "models": ("StudentMarginalLogLikelihood", "StudentProcess", "fit", "load", "sample_paths"),
    "risk": ("RiskDistribution", "Spec", "failure_risk"),
    "study.loop": ("Study",),
    "acquisition": (),
    "problems": (),
}


def __getattr__(name: str) -> Any:
    if name in (*_NAMES_BY_PACKAGE, "study", "report"):
        return import_module(f"gprisk.{name}")
    for package, names in _NAMES_BY_PACKAGE.items():
        if name in names:
            return getattr(import_module(f"gprisk.{package}"), name)
    raise AttributeError(f"module 'gprisk' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *(name.partition(".")[0] for name in _NAMES_BY_PACKAGE)})
