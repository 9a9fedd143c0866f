"""Scatter: noise whose size varies with the inputs, and whose shape need not be normal."""
