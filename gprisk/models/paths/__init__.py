"""Posterior paths: functions drawn from a fitted model."""

from gprisk.models.paths import pathwise  # noqa: F401  (registers the paths with BoTorch)
from gprisk.models.paths.drawing import LatentPaths, sample_paths

__all__ = ["LatentPaths", "sample_paths"]
