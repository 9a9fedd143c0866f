import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import ndtr

import gprisk
from gprisk import InputError, Inputs, Spec
from tests.warned import warns

INPUTS = Inputs({"a": stats.norm(), "b": stats.uniform()})
X = torch.stack([INPUTS.design(14, seed=seed) for seed in range(9)])
Y = torch.stack([X[..., 0].abs() + X[..., 1], (X[..., 0] + X[..., 1]).sin().exp()], -1)
LIMITS = torch.linspace(1.5, 2.5, 9, dtype=torch.float64)


def risk_of(X, Y, limit, **options):
    specs = [Spec(upper=limit, output=0), Spec(0.5, 2.5, output=1)]
    model = gprisk.fit(X, Y, response="smooth", **options)
    return gprisk.failure_risk(model, INPUTS, specs, samples=2048)


@pytest.mark.parametrize("options", [{}, {"hyperparameters": "mode", "trend": "linear"}])
@pytest.mark.may_warn("needs_samples")
def test_a_batch_gives_each_study_its_own_answer(options):
    batch = risk_of(X, Y, LIMITS, **options)
    assert batch.mean.shape == batch.per_spec[1].interval()[0].shape == (9,)
    for at in (0, 4, 8):
        alone = risk_of(X[at], Y[at], LIMITS[at], **options)
        assert batch.mean[at] == pytest.approx(alone.mean, rel=2e-3)
        assert batch.interval()[1][at] == pytest.approx(alone.interval()[1], rel=2e-3)


@pytest.mark.may_warn("needs_samples")
def test_a_study_that_cannot_be_fitted_spoils_no_other():
    spoiled, flat = Y.clone(), X.clone()
    spoiled[2, 5, 1], flat[6, :, 1] = torch.nan, 0.5
    options = {"trend": "linear", "hyperparameters": "mode"}
    model = gprisk.fit(flat, spoiled, response="smooth", **options)
    assert model.failed.nonzero()[:, 0].tolist() == [2, 6]
    assert model.predict(X[0]).mean.isnan().all((1, 2)).tolist() == model.failed.tolist()
    with warns("studies_not_fitted", match=r"2 of 9 .*\(2, 6\)"):
        risk = risk_of(flat, spoiled, LIMITS, **options)
    clean = risk_of(X, Y, LIMITS, **options)
    expected = torch.where(model.failed, torch.nan, clean.median)
    torch.testing.assert_close(risk.median, expected, equal_nan=True, rtol=1e-4, atol=0)


@pytest.mark.may_warn("no_run_fails")
def test_many_limits_on_one_model_reach_into_rare_events():
    model, limits = gprisk.fit(X[0], X[0, :, 0], hyperparameters="mode"), np.array([0.0, 2, 5])
    risk = gprisk.failure_risk(model, INPUTS, Spec(upper=limits))
    np.testing.assert_allclose(risk.mean, ndtr(-limits), rtol=0.03)


def test_limits_must_suit_the_batch():
    with pytest.raises(InputError, match="one for each study"):
        risk_of(X, Y, LIMITS[:4], hyperparameters="mode")
