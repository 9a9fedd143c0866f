"""What varies: the inputs' laws, samples and designs."""

from gprisk.inputs.joint import Inputs
from gprisk.inputs.laws import truncated
from gprisk.inputs.measured import Measured

__all__ = ["Inputs", "Measured", "truncated"]
