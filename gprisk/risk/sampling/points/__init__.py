"""The points of a sweep: plain ones, weighted ones, and the thinning of plain ones."""
