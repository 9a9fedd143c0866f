"""The model that `fit` returns when a response is not smooth."""
