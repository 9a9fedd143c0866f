"""The search for hyperparameters: the marginal likelihood, its modes, and MCMC about them.

Read `objective.py` first, for what is minimised, and then `modes.py`.
"""
