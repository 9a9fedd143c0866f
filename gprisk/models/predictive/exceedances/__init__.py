"""The probability that an output passes its limits, for each kind of response."""
