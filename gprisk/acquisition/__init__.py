"""Where to run next: BoTorch acquisition functions for a failure set. Larger is better."""

from gprisk.acquisition.entropy import Entropy
from gprisk.acquisition.pointwise import ExpectedFeasibility, UFunction
from gprisk.acquisition.sur import ExcursionSUR

__all__ = ["Entropy", "ExcursionSUR", "ExpectedFeasibility", "UFunction"]
