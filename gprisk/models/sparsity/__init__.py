"""Many inputs: finding the few that lead, and one length scale for all the minor ones."""
