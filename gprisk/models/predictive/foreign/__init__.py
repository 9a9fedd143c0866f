"""The `PredictiveModel`s of what gprisk did not fit: BoTorch's models, networks and ensembles."""
