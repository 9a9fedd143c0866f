"""The model of the response: kernels, trends, kriging, the Student process and its fit."""

from gprisk.models.entry.fitting import fit
from gprisk.models.entry.grouped import GroupedProcess
from gprisk.models.entry.loading import load
from gprisk.models.paths import sample_paths
from gprisk.models.process.likelihood import StudentMarginalLogLikelihood
from gprisk.models.process.model import StudentProcess

__all__ = [
    "GroupedProcess",
    "StudentMarginalLogLikelihood",
    "StudentProcess",
    "fit",
    "load",
    "sample_paths",
]
