"""A large sweep multiplies in float32 only as far as its checks of the error allow."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

import gprisk
from benchmarks.harness import SINGLE_FIT, designed
from benchmarks.precision import Products
from gprisk import Spec
from gprisk.models.predictive.exceedances import screening
from gprisk.risk.events.problem import RiskProblem

INPUTS, X, Y = designed("borehole", 480)
Y = Y / Y.std() + 0.3 * np.random.default_rng(0).normal(size=len(Y))
POINTS = INPUTS.sample(8192)
PLAIN = {"kernel": "matern52", "response": "smooth", "noise": "constant", "outliers": "keep"}


@pytest.fixture(scope="module")
def model():
    return gprisk.fit(X, Y, **PLAIN, **SINGLE_FIT)


@pytest.fixture(scope="module")
def rounded(model):
    with torch.no_grad():
        return screening.in_float32(model.field(), POINTS)[0]


@torch.no_grad()
def test_most_products_are_in_float32_and_every_probability_stays(model):
    dense = RiskProblem.of(model, INPUTS, Spec(lower=float(np.median(Y)))).failure
    screened = pickle.loads(pickle.dumps(dense.screened(1e-10, POINTS[:2048])))
    with Products() as products:
        found = screened(POINTS)
    assert products.share > 0.5
    torch.testing.assert_close(tuple(found), tuple(dense(POINTS)), rtol=1e-4, atol=1e-9)


@torch.no_grad()
def test_the_error_at_new_points_is_within_the_allowance(rounded):
    points = INPUTS.sample(8192, seed=1)
    found, exact = rounded.moments(points), rounded.exact.moments(points)
    torch.testing.assert_close(found[0], exact[0], rtol=0, atol=1e-10)
    assert 0 < (found[1] - exact[1]).abs().max() <= rounded.error


@torch.no_grad()
def test_a_call_that_fails_its_check_is_done_in_float64(rounded):
    strict = replace(rounded, error=rounded.error / 1e4)
    assert torch.equal(strict.moments(POINTS)[1], rounded.exact.moments(POINTS)[1])


@torch.no_grad()
def test_float32_is_not_used_where_it_would_be_too_coarse(model, monkeypatch):
    monkeypatch.setattr(screening, "ROUNDED_SHARE", 1e-9)
    assert screening.in_float32(model.field(), POINTS)[0] is None
