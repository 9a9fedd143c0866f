"""The integral of M(x) over the inputs' law: points, sweeps over them, and the risk's estimates.

Read `integrator.py` first, and then `policy.py`, which chooses the points.
"""
