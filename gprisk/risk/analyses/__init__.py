"""One module for each question: the risk, curves, PLI, Sobol' indices, quantiles and yield maps.

Read `failure.py` first.
"""
