"""The Student process as a scikit-learn estimator. It needs the extra `gprisk[sklearn]`."""

from numbers import Integral
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, check_X_y, validate_data
except ImportError as error:
    raise ImportError(
        'gprisk.sklearn needs scikit-learn 1.6 or later. Install the extra "gprisk[sklearn]".'
    ) from error

from gprisk.models import fit
from gprisk.numerics.arguments import column_names
from gprisk.numerics.frames import columns_of, has_words

__all__ = ["StudentRegressor"]


class StudentRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Regression by `gprisk.fit`, for pipelines, cross-validation and searches.

    The arguments are those of `fit`, but for two. `output_transform` is its `transform`, a name
    that scikit-learn keeps for transformers, and `random_state` is its `seed`. A data frame's text
    columns are categories.

    Attributes:
        model_: The fitted `StudentProcess`.
    """

    def __init__(
        self,
        *,
        kernel: Any = "auto",
        trend: Any = "constant",
        noise: Any = "auto",
        field: str = "student",
        hyperparameters: str = "auto",
        directions: str = "auto",
        output_transform: str = "auto",
        response: Any = "auto",
        outliers: str = "auto",
        censor: Any = "auto",
        coupling: str = "auto",
        solver: str = "auto",
        categories: Any = None,
        device: Any = None,
        random_state: Any = 0,
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.noise = noise
        self.field = field
        self.hyperparameters = hyperparameters
        self.directions = directions
        self.output_transform = output_transform
        self.response = response
        self.outliers = outliers
        self.censor = censor
        self.coupling = coupling
        self.solver = solver
        self.categories = categories
        self.device = device
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model to `(n, D)` inputs, and `(n,)` or `(n, outputs)` values."""
        options = self.get_params(deep=False)
        options["transform"], seed = options.pop("output_transform"), options.pop("random_state")
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        options |= {"input_names": column_names(X), "output_names": column_names(y), "seed": seed}
        checks = {"multi_output": True, "y_numeric": True, "ensure_min_samples": 3}
        if _has_text(X):
            validate_data(self, X, y, skip_check_array=True)
            y = check_X_y(X, y, dtype=None, estimator=self, **checks)[1]
        else:
            X, y = validate_data(self, X, y, dtype=np.float64, **checks)
        self.model_ = fit(X, y, **options)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the predictive median at each row of X, shaped like y.

        With `return_std`, also return the standard deviation of the response without its noise.
        """
        check_is_fitted(self)
        predicted = self.model_.predict(
            validate_data(self, X, reset=False, skip_check_array=_has_text(X), dtype=np.float64)
        )
        median = predicted.median.cpu().numpy()
        return (median, predicted.variance.sqrt().cpu().numpy()) if return_std else median


def _has_text(X: Any) -> bool:
    return any(map(has_words, (columns_of(X) or {}).values()))
