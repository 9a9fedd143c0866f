"""The inputs' laws and their copula, with samples, designs and perturbations of them."""

from gprisk.inputs.choice import Choice
from gprisk.inputs.joint import Inputs
from gprisk.inputs.laws import truncated
from gprisk.inputs.measured import Measured

__all__ = ["Choice", "Inputs", "Measured", "truncated"]
