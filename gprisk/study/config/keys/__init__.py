"""The keys that a study file may have, and the values that each takes."""
