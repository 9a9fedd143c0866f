"""Specs, how they combine into a failure event, and the probability M(x) that a part fails.

Read `event.py` first, and then `probability.py`.
"""
