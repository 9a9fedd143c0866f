"""Constants, discrete laws and choices among the inputs."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import gprisk
from gprisk import Choice, InputError, Inputs, Spec

MIXED = {
    "load": stats.norm(10, 2),
    "vdd": 1.8,
    "cracks": stats.poisson(2),
    "grade": Choice({"S355": 0.3, "S235": 0.7}),
    "bolts": Choice([8, 4, 6]),
    "process": "tt",
}


def test_each_input_has_its_role_and_its_column():
    inputs = Inputs(MIXED)
    assert list(inputs.roles.values()) == [
        *("continuous", "constant", "discrete", "category", "category", "constant")
    ]
    assert dict(inputs.labels) == {"grade": ("S355", "S235"), "process": ("tt",)}
    X = pickle.loads(pickle.dumps(Inputs(inputs.laws))).sample(2**14).numpy()
    assert set(X[:, 1]) == {1.8}
    assert set(X[:, 4]) == {4, 6, 8}
    assert set(X[:, 5]) == {0}
    assert X[:, 3].mean() == pytest.approx(0.7, abs=1e-3)
    shares = np.bincount(X[:, 2].astype(int))[:6] / len(X)
    np.testing.assert_allclose(shares, stats.poisson.pmf(range(6), 2), atol=1e-3)
    assert "vdd: 1.8\n" in repr(inputs)
    assert "poisson, 90% in [0, 5]" in repr(inputs)


@pytest.mark.parametrize(
    "law",
    [
        stats.poisson(2),
        stats.poisson(1e6),
        stats.binom(20, 0.1, loc=-3),
        stats.randint(-5, 1000),
        stats.nbinom(3, 0.01),
        stats.rv_discrete(values=([0.5, 2.5, 7], [0.2, 0.7, 0.1]))(),
    ],
)
def test_a_discrete_law_has_scipys_quantiles(law):
    z = np.linspace(-5.1, 5.1, 41) + 0.013
    found = Inputs({"n": law}).from_normal(torch.tensor(z)[:, None])[:, 0]
    np.testing.assert_array_equal(found, law.ppf(stats.norm.cdf(z)))


def test_a_design_runs_every_level_equally_often_however_rare():
    inputs = Inputs(MIXED | {"grade": Choice({"a": 0.98, "b": 0.01, "c": 0.01, "never": 0})})
    X = inputs.design(30).numpy()
    assert np.bincount(X[:, 3].astype(int)).tolist() == [10, 10, 10]
    assert X[:, 2].max() > stats.poisson.ppf(0.98, 2)
    assert (X[:, 2] % 1 == 0).all()
    assert set(Inputs({"n": stats.poisson(0.001), "x": stats.norm()}).design(8)[:, 0].tolist()) == {
        0,
        1,
    }


@pytest.mark.parametrize("limit", [20, 34, 46])
def test_a_count_and_a_grade_give_their_exact_risk_however_rare(limit):
    def load(x):
        return x[:, 0] * x[:, 1] / 1.8 + 2 * x[:, 2] + 3 * x[:, 3]

    counts = np.arange(60)[:, None]
    tails = stats.norm.sf(limit - 2 * counts - [0, 3], 10, 2)
    exact = stats.poisson.pmf(counts[:, 0], 2) @ tails @ [0.3, 0.7]
    risk = gprisk.failure_risk(load, MIXED, Spec(upper=limit))
    low, high = risk.interval(0.99)
    assert low < exact < high
    assert high - low < 0.1 * exact
    for region in risk.regions[:1]:
        assert region.point["grade"] in ("S235", "S355")
        assert region.point["vdd"] == 1.8
        assert max(region.sigmas, key=region.sigmas.get) == "cracks"
        assert set(region.sigmas) == {"load", "cracks"}


def test_sensitivity_tilts_a_count_and_conditions_on_a_level():
    def load(x):
        return x[:, 0] + 2 * x[:, 2] + 3 * x[:, 3]

    def risk(mean, offsets=(0, 3), shares=(0.3, 0.7)):
        counts = np.arange(60)
        tails = stats.norm.sf(22 - 2 * counts[:, None] - offsets, 10, 2)
        return stats.poisson.pmf(counts, mean) @ tails @ shares

    found = gprisk.pli(load, MIXED, Spec(upper=22), [-0.5, 0.5])
    assert found.names == ("load", "cracks")
    moved = [risk(2 + delta * 2**0.5) for delta in (-0.5, 0.5)]
    np.testing.assert_allclose(found.probability[1], moved, rtol=0.02)
    exact = {"S355": risk(2, [0], [1]), "S235": risk(2, [3], [1])}
    assert found.given_level["grade"] == pytest.approx(exact, rel=0.03)
    shares = gprisk.sobol_indices(load, MIXED)
    assert shares.names == ("load", "cracks", "grade", "bolts")
    variances = np.array([4, 8, 9 * 0.21, 0])
    np.testing.assert_allclose(shares.total[0], variances / variances.sum(), atol=0.01)
    assert gprisk.yield_gradient(load, MIXED, Spec(upper=22), samples=2**12).names == ("load",)
    with pytest.raises(InputError, match="no mean"):
        gprisk.pli(load, MIXED, Spec(upper=22), {"grade": [1]})


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("mass", "limit"), [(2e-5, 0), (0.01, 3.5), (1e-9, 2)])
def test_a_weak_level_amid_the_others_is_found(mass, limit, seed):
    def margin(x):
        return np.where(x[:, 0] == 1, limit - x[:, 1], 5 - x[:, 2])

    grade = Choice({"a": 0.5 - mass, "weak": mass, "c": 0.5})
    laws = {"grade": grade, "x": stats.norm(), "z": stats.norm()}
    risk = gprisk.failure_risk(margin, laws, Spec(lower=0), samples=2**14, seed=seed)
    assert risk.mean == pytest.approx(mass * stats.norm.sf(limit) + stats.norm.sf(5), rel=0.05)


def test_the_risk_given_a_strong_or_a_rare_level_is_resolved():
    laws = {"grade": Choice({"weak": 0.7, "rare": 2e-6, "strong": 0.3}), "x": stats.norm()}

    def margin(x):
        return np.take([2, 0, 4.5], x[:, 0].astype(int)) - x[:, 1]

    found = gprisk.pli(margin, laws, Spec(lower=0), [0.5]).given_level["grade"]
    assert list(found.values()) == pytest.approx(stats.norm.sf([2, 0, 4.5]), rel=0.05)
    with pytest.warns(gprisk.ReliabilityWarning, match="more samples"):
        best = gprisk.yield_map(margin, laws, Spec(lower=0), {"grade": ["rare", "weak"]})
    assert (best.best, best.to_dict()["axes"]) == ({"grade": "weak"}, {"grade": ["rare", "weak"]})


@pytest.mark.parametrize("counts", [[0, 140, 40, 14, 6], [355, 7, 23, 33, 28, 27, 14], [10] * 3])
def test_counts_that_no_law_of_counts_fits_keep_their_shares(counts):
    law = Inputs.from_samples({"n": np.repeat(range(len(counts)), counts)}).laws["n"]
    assert law.probabilities == pytest.approx([x / sum(counts) for x in counts if x])


def test_sensitivity_to_categories_alone():
    found = gprisk.pli(lambda x: x[:, 0], {"g": Choice([1, 2, 5])}, Spec(upper=3), [1], samples=999)
    assert found.ranking() == []
    assert found.to_dict()["inputs"] == {}
    assert found.given_level["g"] == pytest.approx({1: 0, 2: 0, 5: 1}, abs=0.01)


def test_samples_show_their_roles():
    random = np.random.default_rng(0)
    z = random.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 3000)
    table = pd.DataFrame(
        {
            "x": z[:, 0],
            "strength": np.where(z[:, 1] > 0.5, 355.0, 235.0),
            "cracks": random.poisson(2, 3000),
            "maker": random.choice(["north", "south", "east"], 3000, p=[0.6, 0.3, 0.1]),
            "vdd": 1.8,
            "rounded": random.normal(5, 0.2, 3000).round(1),
            "teeth": random.choice([3, 4, 5, 6], 3000),
        }
    )
    inputs = Inputs.from_samples(table)
    assert list(inputs.roles.values()) == [
        *("continuous", "category", "discrete", "category", "constant", "continuous", "category")
    ]
    assert inputs.laws["cracks"].mean() == pytest.approx(table.cracks.mean())
    maker = inputs.laws["maker"]
    shares = dict(zip(maker.values, maker.probabilities, strict=True))
    assert shares == pytest.approx(table.maker.value_counts(normalize=True).to_dict())
    assert inputs.correlation[0, 1] == pytest.approx(0.7, abs=0.03)
    risk = gprisk.failure_risk(lambda x: x[:, 1], inputs, Spec(lower=236))
    assert risk.mean == pytest.approx((table.strength == 235).mean(), rel=0.01)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Choice("ab"), "not a list"),
        (lambda: Choice(pd.Series({"a": 0.7, "b": 0.3})), "to_dict"),
        (lambda: Choice(np.eye(2)), "numbers only"),
        (lambda: Inputs.from_samples({"x": [*map(str, range(12)), "--"]}), "row 13 has '--'"),
        (lambda: gprisk.failure_risk(np.sin, {"a": 1}, Spec(upper=1)), "all constant"),
        (lambda: Choice([]), "from 1 to"),
        (lambda: Choice([1, "a"]), "numbers only"),
        (lambda: Choice([1, 1]), "each once"),
        (lambda: Choice({"a": -1, "b": 2}), "probabilities"),
        (lambda: Inputs({"a": float("nan")}), "finite number"),
        (lambda: Inputs({"a": [1, 2]}), "Choice"),
        (lambda: Inputs({"a": stats.poisson(-1)}), "impossible"),
        (lambda: Inputs({"a": stats.randint(0, 10**9)}), "continuous law in its place"),
        (lambda: Inputs({"a": 1, "b": stats.norm()}, correlation=[[1, 0.5], [0.5, 1]]), "constant"),
    ],
)
def test_mistakes_are_explained(make, words):
    with pytest.raises(InputError, match=words):
        make()
