"""The kriging algebra, the conditioned field, and the definitions of the hyperparameters.

Read `kriging.py` first, and then `field.py`.
"""
