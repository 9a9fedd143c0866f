import pytest
from scipy import stats

import gprisk


@pytest.fixture(scope="session")
def plane():
    """A model of y = a + x1 + x2, and the standard normal laws of x1 and x2."""
    laws = {"x1": stats.norm(), "x2": stats.norm()}
    X = gprisk.Inputs({"a": stats.uniform(-5, 10), **laws}).design(30)
    model = gprisk.fit(X, X.sum(1), input_names=["a", "x1", "x2"], hyperparameters="mode")
    return model, gprisk.Inputs(laws)
