"""Inputs without an order: the columns that stand for their levels, and how alike those are."""
