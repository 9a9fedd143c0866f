"""The solver for large tables: a field on some sites that learns from all the runs, and neighbours.

Its time and its memory are near linear in the runs. See docs/methods.md, under "Large tables".
"""
