"""What varies: the inputs' laws, samples and designs."""

from gprisk.inputs.joint import Inputs
from gprisk.inputs.laws import truncated

__all__ = ["Inputs", "truncated"]
