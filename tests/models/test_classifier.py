"""Expectation propagation, against exact orthant probabilities and a public table."""

import numpy as np
import pytest
import torch
from scipy import stats

import gprisk
from gprisk.models.responses import classifying
from gprisk.models.responses.propagation import Cavities, Labelled


@pytest.mark.parametrize("blur", [0.0, 0.5])
def test_evidence_and_cavities_are_those_of_the_orthant(blur):
    x = np.linspace(0, 3, 6)
    K, signs = np.exp(-np.abs(x[:, None] - x)) + 1, np.array([1.0, 1, -1, -1, 1, -1])

    def exact(kept):
        covariance = (K * np.outer(signs, signs) + blur**2 * np.eye(6))[np.ix_(kept, kept)]
        return stats.multivariate_normal(cov=covariance, seed=0).cdf(np.zeros(len(kept)))

    labelled = Labelled(torch.tensor(K)[None], torch.tensor([[blur]]).double(), torch.tensor(signs))
    sites = labelled.propagate(labelled.first_sites(), 50)
    assert labelled.log_evidence(sites).item() == pytest.approx(np.log(exact(range(6))), abs=0.04)
    mean, variance = Cavities.of(labelled._kriging(sites), sites)
    own = stats.norm.cdf(signs * (mean / (variance + blur**2).sqrt())[0].numpy())
    others = [exact([at for at in range(6) if at != run]) for run in range(6)]
    np.testing.assert_allclose(own, exact(range(6)) / np.array(others), atol=0.025)


def test_amid_runs_that_agree_a_straight_boundary_leaves_no_doubt():
    x = torch.linspace(-3, 3, 31, dtype=torch.float64)
    plane = Labelled((4 + x[:, None] * x)[None], torch.zeros(1, 1).double(), (x - 2.1).sign())
    sites = plane.propagate(plane.first_sites(), 50)

    def doubt(sites):
        mean, variance = Cavities.of(plane._kriging(sites), sites)
        return torch.special.ndtr(mean / variance.sqrt())[0, 20].item()

    assert doubt(plane.pinned(sites, 50)) < 1e-6 < 1e-3 < doubt(sites)


def test_labels_that_are_pure_chance_give_their_rate_everywhere():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(150, 2)), 1.0 * (rng.random(150) < 0.3)
    rates = gprisk.fit(X, y).predict(rng.normal(size=(50, 2))).mean
    np.testing.assert_allclose(rates, y.mean(), atol=0.08)


def test_of_many_runs_those_near_the_boundary_are_kept(monkeypatch):
    monkeypatch.setattr(classifying, "MOST_RUNS", 80)
    X = torch.tensor(np.random.default_rng(0).normal(size=(600, 2)))
    gate, _ = classifying.classify(X, torch.arange(600), X.sum(-1) > 2)
    assert len(gate.rows) == 80
    assert ((gate.chance(X).on > 0.5) == (X.sum(-1) > 2)).double().mean() > 0.99


def test_it_foretells_the_crashes_of_an_ocean_model_as_logistic_regression_does(shared_data):
    table = np.genfromtxt(shared_data / "pop_crashes/climate_crashes.csv", delimiter=",")[1:]
    X, ran = table[:, -19:-1], table[:, -1]
    chance = gprisk.fit(X[:200], ran[:200]).predict(X[200:]).mean.numpy()
    assert -np.log(np.where(ran[200:] == 1, chance, 1 - chance)).mean() < 0.15
