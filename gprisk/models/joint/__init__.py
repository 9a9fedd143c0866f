"""Outputs that move together: the correlations of their errors, and kernels that they share."""
