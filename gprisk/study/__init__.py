"""Tables of runs, the study file, and the assessment of a study.

Nothing is imported here: the readers must answer a typo without waiting for torch or SciPy.
"""
