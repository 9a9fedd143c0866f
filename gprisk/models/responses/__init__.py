"""Responses that are not smooth: pieces, and the classifiers that say which piece holds where."""
