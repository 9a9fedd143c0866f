"""Posterior sample paths: random functions that follow a fitted model's posterior.

Read `drawing.py` first, and then `matheron.py`.
"""

from gprisk.models.paths import pathwise  # noqa: F401  (registers the paths with BoTorch)
from gprisk.models.paths.drawing import LatentPaths
from gprisk.models.paths.sampling import sample_paths

__all__ = ["LatentPaths", "sample_paths"]
