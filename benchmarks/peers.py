"""Other libraries' Gaussian processes, on scaled inputs, set up as their experts would.

Each takes runs and returns a function from points to means and standard deviations.
Hyperparameters are fitted on at most `TUNING_RUNS` runs, then the model is conditioned on all:
that changes neither the cost of a prediction nor, much, its error.
"""

from collections.abc import Callable

import gpytorch
import numpy as np
import torch
from botorch import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

TUNING_RUNS = 200

Predictor = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def unit_scaling(X: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    low, span = X.min(0), np.ptp(X, axis=0)
    return lambda points: (points - low) / span


def scikit_learn(X: np.ndarray, y: np.ndarray, device: str) -> Predictor:
    scaled = unit_scaling(X)
    kernel = ConstantKernel() * RBF(np.ones(X.shape[1]), (0.05, 1e3)) + WhiteKernel(1e-2, (1e-9, 1))
    tuned = GaussianProcessRegressor(kernel, normalize_y=True)
    tuned.fit(scaled(X[:TUNING_RUNS]), y[:TUNING_RUNS])
    model = GaussianProcessRegressor(tuned.kernel_, normalize_y=True, optimizer=None)
    model.fit(scaled(X), y)
    return lambda points: model.predict(scaled(points), return_std=True)


def botorch_model(X: np.ndarray, y: np.ndarray, device: str = "cpu") -> SingleTaskGP:
    """Return BoTorch's default model, fitted by its default fit."""
    inputs, outputs = torch.tensor(X, device=device), torch.tensor(y, device=device)[:, None]
    model = SingleTaskGP(inputs, outputs, input_transform=Normalize(X.shape[1], min_range=1e-300))
    fit_gpytorch_mll(gpytorch.ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def botorch(X: np.ndarray, y: np.ndarray, device: str) -> Predictor:
    scaled = unit_scaling(X)
    tuned = botorch_model(X[:TUNING_RUNS], y[:TUNING_RUNS], device)
    model = SingleTaskGP(
        torch.tensor(scaled(X), device=device),
        torch.tensor(y, device=device)[:, None],
        likelihood=tuned.likelihood,
        covar_module=tuned.covar_module,
    ).eval()

    def predict(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with torch.no_grad(), gpytorch.settings.fast_pred_var():
            posterior = model.posterior(torch.tensor(scaled(points), device=device))
            mean, std = posterior.mean, posterior.variance.sqrt()
        return mean[:, 0].cpu().numpy(), std[:, 0].cpu().numpy()

    return predict


def smt(X: np.ndarray, y: np.ndarray, device: str) -> Predictor:
    from smt.surrogate_models import KRG

    scaled, options = unit_scaling(X), {"print_global": False, "n_start": 1, "nugget": 1e-9}
    tuned = KRG(theta0=[0.01], hyper_opt="Cobyla", **options)
    tuned.set_training_values(scaled(X[:TUNING_RUNS]), y[:TUNING_RUNS])
    tuned.train()
    model = KRG(theta0=tuned.optimal_theta, hyper_opt="NoOp", **options)
    model.set_training_values(scaled(X), y)
    model.train()
    return lambda points: (
        model.predict_values(scaled(points))[:, 0],
        np.sqrt(model.predict_variances(scaled(points))[:, 0]),
    )


def openturns(X: np.ndarray, y: np.ndarray, device: str) -> Predictor:
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.TBB.SetThreadsNumber(torch.get_num_threads())
    scaled, dimension, unit = unit_scaling(X), X.shape[1], y.std()
    kernel = ot.SquaredExponential([1.0] * dimension)
    kernel.setNuggetFactor(1e-8)
    for runs, tuning in ((TUNING_RUNS, True), (len(X), False)):
        basis = ot.ConstantBasisFactory(dimension).build()
        fitter = ot.GaussianProcessFitter(scaled(X[:runs]), y[:runs, None] / unit, kernel, basis)
        fitter.setOptimizeParameters(tuning)
        if tuning:
            fitter.setOptimizationBounds(ot.Interval([0.1] * dimension, [50.0] * dimension))
        fitter.run()
        kernel = fitter.getResult().getCovarianceModel()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    mean = regression.getResult().getMetaModel()
    law = ot.GaussianProcessConditionalCovariance(regression.getResult())

    def predict(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sample = ot.Sample(scaled(points))
        variance = np.asarray(law.getConditionalMarginalVariance(sample)).ravel()
        return unit * np.asarray(mean(sample))[:, 0], unit * np.sqrt(variance.clip(0))

    return predict


PEERS = {"scikit-learn": scikit_learn, "BoTorch": botorch, "SMT": smt, "OpenTURNS": openturns}
