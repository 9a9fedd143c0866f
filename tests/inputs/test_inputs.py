import pickle

import numpy as np
import pytest
import torch
from scipy import special, stats

from gprisk import InputError, Inputs
from gprisk.inputs import truncated
from gprisk.problems import PROBLEMS

LAWS = [
    stats.norm(2e-12, 1e-13),
    stats.lognorm(0.4, scale=3),
    stats.uniform(loc=4, scale=2),
    stats.expon(1, 2),
    stats.gumbel_r(1013, 558),
    stats.weibull_min(c=20, scale=210),
    stats.beta(2, 2, 20, 10),
    stats.beta(0.5, 0.5, 1),
    stats.gamma(0.7),
    stats.triang(0.3, 1),
    stats.cauchy(1e3),
    stats.truncnorm(-1, 2, 5),
    truncated(stats.gumbel_r(1013, 558), lower=0),
]


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.dist.name)
def test_transforms_are_scipys_quantiles(law):
    inputs = pickle.loads(pickle.dumps(Inputs({"x": law})))
    z = np.linspace(-7, 7, 283)
    expected = np.where(z < 0, law.ppf(special.ndtr(z)), law.isf(special.ndtr(-z)))
    close = {"rtol": 1e-6, "atol": 1e-7 * (law.ppf(0.75) - law.ppf(0.25))}
    np.testing.assert_allclose(
        inputs.from_normal(torch.tensor(z[:, None]))[:, 0], expected, **close
    )
    u = torch.linspace(1e-6, 1 - 1e-6, 101, dtype=torch.float64)[:, None]
    x = inputs.from_uniform(u)
    np.testing.assert_allclose(x, law.ppf(u), **close)
    np.testing.assert_allclose(inputs.to_normal(x), special.ndtri(u), atol=2e-5)
    assert stats.kstest(inputs.sample(4096)[:, 0], law.cdf).statistic < 1e-3
    low, high = law.support()
    assert low <= inputs.design(200).min() < inputs.design(200).max() <= high


@pytest.mark.parametrize(("lower", "upper"), [(-1, 2), (8, None), (None, -8)])
def test_truncation_is_scipys_truncated_normal_in_any_units(lower, upper):
    ends = [None if end is None else 1e-12 * end for end in (lower, upper)]
    ours = truncated(stats.norm(0, 1e-12), *ends)
    theirs = stats.truncnorm(lower or -np.inf, upper or np.inf, scale=1e-12)
    levels = np.array([1e-3, 0.3, 0.9, 0.999])
    x = theirs.ppf(levels)
    np.testing.assert_allclose([ours.ppf(levels), ours.pdf(x)], [x, theirs.pdf(x)], rtol=1e-9)
    np.testing.assert_allclose([ours.cdf(x), ours.sf(x)], [levels, 1 - levels], rtol=1e-8)
    np.testing.assert_allclose([ours.mean(), ours.std()], [theirs.mean(), theirs.std()], rtol=1e-8)


def test_scipys_newer_random_variables_work():
    new, old = (Inputs({"x": law}) for law in (stats.Normal(mu=3, sigma=2), stats.norm(3, 2)))
    torch.testing.assert_close(new.sample(100), old.sample(100))


def test_a_design_reaches_into_tails_and_keeps_a_uniform_law_even():
    inputs = Inputs({"tailed": stats.norm(), "bounded": stats.uniform()})
    X = inputs.design(30, seed=1)
    assert -4.2 < X[:, 0].min() < -3 < 3 < X[:, 0].max() < 4.2
    assert stats.kstest(X[:, 1], "uniform").statistic < 0.035
    assert torch.equal(X, inputs.design(30, seed=1))
    assert torch.cdist(X, inputs.design(30, seed=2)).min() > 0


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (stats.poisson, "frozen"),
        (stats.norm, "frozen"),
        (None, "continuous"),
        (stats.norm(0, -1), "impossible"),
        (stats.norm([0, 1], 1), "several numbers"),
    ],
)
def test_a_bad_law_is_named(law, message):
    with pytest.raises(InputError, match=f'"x".*{message}'):
        Inputs({"x": law})


@pytest.mark.parametrize("name", [name for name, problem in PROBLEMS.items() if problem.pf > 1e-4])
def test_sampling_finds_each_reference_risk(name):
    problem, n = PROBLEMS[name], 2**18
    share = (problem.g(Inputs(problem.inputs).sample(n).numpy()) < 0).mean()
    assert share == pytest.approx(problem.pf, abs=4 * np.sqrt(problem.pf / n))


@pytest.mark.parametrize("law", [stats.lognorm(0.3), stats.gamma(3), stats.poisson(4)])
def test_a_long_array_of_one_law_has_its_quantiles_beside_other_inputs(law):
    laws = {"first": stats.uniform(), **{f"x{at}": law for at in range(50)}, "last": stats.norm(5)}
    u = np.random.default_rng(0).uniform(size=(3, 7, 52))
    expected = np.stack([each.ppf(u[..., at]) for at, each in enumerate(laws.values())], -1)
    found = Inputs(laws).from_uniform(torch.from_numpy(u))
    np.testing.assert_allclose(found, expected, rtol=1e-5)
