"""Finding what is not smooth in the runs: flags, plateaus, wild runs and jumps.

Cheap scans propose which runs differ from the rest. Each proposal is then fitted in full, and the
explanations are averaged by their evidence.
"""
