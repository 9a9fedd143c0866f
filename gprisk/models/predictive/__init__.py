"""A model as `risk` and `acquisition` see it: protocols, and an adapter for each kind of model.

Read `protocol.py` first, and then `adapters.py`.
"""
