"""`fit`, and `StudentProcess` as BoTorch and GPyTorch see it, with its saved file.

Read `model.py` first, and then `fitting.py`.
"""
