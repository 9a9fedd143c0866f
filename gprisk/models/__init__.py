"""What the response is: kernels, trends, the kriging algebra, the Student process and its fit."""

from gprisk.models.fitting import fit
from gprisk.models.likelihood import StudentMarginalLogLikelihood
from gprisk.models.paths import sample_paths
from gprisk.models.process import StudentProcess
from gprisk.models.storage import load

__all__ = ["StudentMarginalLogLikelihood", "StudentProcess", "fit", "load", "sample_paths"]
