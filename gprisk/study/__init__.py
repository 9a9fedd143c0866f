"""Tables, the study file, and the jobs that the command line does with them.

Reading a file loads neither torch nor SciPy, so that a mistake in it is answered at once.
"""
