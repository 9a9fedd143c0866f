"""What parts of BoTorch need from a model, in forms that know nothing of the kriging algebra."""
