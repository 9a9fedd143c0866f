"""The model that `fit` returns when a response is not smooth, and `fit` and `load` themselves."""
