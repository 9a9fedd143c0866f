"""Systems in which some members may fail, and members whose errors move together."""

import itertools

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from scipy.special import ndtr

import gprisk
from gprisk import AtLeast, InputError, Spec
from gprisk.numerics.systems import NormalSystem

INPUTS = gprisk.Inputs(dict.fromkeys("abcde", stats.norm()))


def upper(limit, *outputs):
    return [Spec(upper=limit, output=at) for at in outputs]


@pytest.mark.parametrize("k", [1, 2, 3, 4, 5])
def test_the_formulas_are_those_of_counting_every_state(k):
    p = np.array([1e-9, 0.3, 1e-5, 2e-7, 0.01])
    states = np.array(list(itertools.product([0, 1], repeat=5)))
    fails = states.sum(1) > 5 - k
    rule, each = AtLeast(k, upper(0, *range(5))), list(torch.tensor(p)[:, None])
    exact = np.where(states, p, 1 - p).prod(1) @ fails
    assert rule.probability(each).item() == pytest.approx(exact, rel=1e-12)
    assert rule.fails(list(torch.tensor(states.T > 0))).tolist() == fails.tolist()
    assert (rule.margin(list(torch.tensor(0.5 - states.T))) < 0).tolist() == fails.tolist()
    p = np.array([0.1, 0.3, 0.15, 0.12, 0.5])
    worst = optimize.linprog(-1.0 * fails, A_eq=[*states.T, [1] * 32], b_eq=[*p, 1])
    assert rule.bound(list(torch.tensor(p)[:, None])).item() == pytest.approx(-worst.fun)


@pytest.mark.parametrize("limit", [1.5, 4])
def test_a_bridge_whose_members_recur(limit):
    paths = [upper(limit, *path) for path in ((0, 3), (1, 4), (0, 2, 4), (1, 2, 3))]
    risk, p = gprisk.failure_risk(lambda x: x, INPUTS, AtLeast(1, paths)), ndtr(-limit)
    assert risk.mean == pytest.approx(2 * p**2 + 2 * p**3 - 5 * p**4 + 2 * p**5, rel=0.02)
    assert [x.mean for x in risk.per_spec] == pytest.approx([p] * 10, rel=0.08)


def test_a_rare_way_to_fail_is_found_whatever_its_scale():
    def members(x):
        return np.column_stack([x[:, :3], np.exp(3 * x[:, 3]), x[:, 4]])

    system = [AtLeast(2, upper(3.5, 0, 1, 2)), AtLeast(1, [*upper(np.exp(9), 3), *upper(3.5, 4)])]
    exact = stats.binom.sf(1, 3, ndtr(-3.5)) + ndtr(-3) * ndtr(-3.5)
    assert gprisk.failure_risk(members, INPUTS, system).mean == pytest.approx(exact, rel=0.03)


def test_curves_and_sensitivity_take_a_system():
    system, p = AtLeast(2, upper(1, 0, 1, 2)), ndtr(-1)
    curve = gprisk.risk_curve(lambda x: x, INPUTS, system, along="a", grid=[0, 2])
    np.testing.assert_allclose(curve.mean, [p**2, 1 - (1 - p) ** 2], rtol=0.03)
    moved = gprisk.pli(lambda x: x, INPUTS, system, [1]).probability[:, 0]
    np.testing.assert_allclose(moved[[0, 3]], [p, stats.binom.sf(1, 3, p)], rtol=0.02)


@pytest.mark.parametrize("rho", [-0.4, 0.5, 1])
def test_correlated_members_agree_with_the_multivariate_normal(rho):
    matrix = torch.full((3, 3), float(rho), dtype=torch.float64).fill_diagonal_(1)
    system = NormalSystem(matrix.expand(2, 3, 3), lambda states: (states.sum(0) >= 2).double())
    p = np.array([0.02, 0.1, 0.7])
    each = torch.tensor(p)[:, None] * (1 + 1e-7 * torch.arange(2000))
    found = system(each, torch.ones_like(each), torch.zeros_like(each[0])).mean()
    law = stats.multivariate_normal(cov=matrix, allow_singular=True)
    z = law.rvs(2_000_000, random_state=0)
    assert found == pytest.approx(((z > stats.norm.isf(p)).sum(1) >= 2).mean(), rel=0.025)


@pytest.fixture(scope="module")
def shared_noise():
    random = np.random.default_rng(0)
    x = random.standard_normal((150, 1))
    noise = random.standard_normal((150, 1)) + 0.3 * random.standard_normal((150, 3))
    return gprisk.fit(x, 0.3 * x + noise, noise="constant", response="smooth", transform="none")


@pytest.mark.may_warn("needs_samples")
@pytest.mark.parametrize("law", ["pointwise", "paths"])
def test_members_that_share_their_noise_fail_together(shared_noise, law):
    y = stats.multivariate_normal(cov=1.09 + 0.09 * np.eye(3)).rvs(10**6, random_state=0)
    exact = (np.abs(y) > 1.5).all(1).mean()
    assert exact > 20 * (np.abs(y) > 1.5).mean() ** 3
    system = AtLeast(1, Spec(-1.5, 1.5, output=[0, 1, 2]))
    risk = gprisk.failure_risk(shared_noise, {"x": stats.norm()}, system, samples=2048, law=law)
    assert risk.mean == pytest.approx(exact, rel=0.3)


@pytest.mark.may_warn("needs_samples")
def test_a_noisy_member_named_twice_is_one_member(shared_noise):
    def risk(specs):
        return gprisk.failure_risk(shared_noise, {"x": stats.norm()}, specs, samples=2048).mean

    alone = risk(upper(1, 0))
    assert risk(AtLeast(1, upper(1, 0, 0))) == pytest.approx(alone, rel=1e-3)
    assert risk(AtLeast(1, [*upper(0, 0), *upper(1, 0)])) == pytest.approx(alone, rel=0.01)
    band = risk(Spec.outside(0, 1, output=0))
    either = AtLeast(1, [Spec(upper=0, output=0), Spec(lower=1, output=0)])
    assert risk(either) == pytest.approx(band, rel=0.01)


@pytest.mark.parametrize(
    ("k", "members", "words"),
    [
        (3, upper(0, 0, 1), "no part could be good"),
        (0, upper(0, 0), "whole number"),
        (1, 5, "Give a list"),
        (1, ["a"], "Give a Spec"),
    ],
)
def test_mistakes_are_explained(k, members, words):
    with pytest.raises(InputError, match=words):
        AtLeast(k, members)
