import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import gprisk
from gprisk import InputError, Inputs, Spec
from tests.warned import warns

MATRIX = np.array([[1, 0.8, -0.3], [0.8, 1, 0], [-0.3, 0, 1]])
LAWS = {"a": stats.norm(5, 2), "b": stats.lognorm(0.5), "c": stats.uniform(1, 2)}


def scores(X):
    return special.ndtri([law.cdf(x) for law, x in zip(LAWS.values(), X.T, strict=True)])


def test_samples_and_designs_follow_the_copula():
    inputs = Inputs(LAWS, correlation=MATRIX)
    z = scores(inputs.sample(2**14).numpy())
    np.testing.assert_allclose(np.cov(z), MATRIX, atol=0.005)
    np.testing.assert_allclose(np.corrcoef(scores(inputs.design(300).numpy())), MATRIX, atol=0.03)
    np.testing.assert_allclose(
        inputs.to_normal(inputs.sample(2**14)).T.cov(), np.eye(3), atol=0.005
    )


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "not positive definite.*a, b, c"),
        ([[1, 0.5, 0], [0.4, 1, 0], [0, 0, 1]], '"a" and "b", 0.5, differs'),
        (2 * np.eye(3), "not between"),
        (np.eye(2), "3 x 3"),
    ],
)
def test_a_bad_matrix_is_refused(matrix, message):
    with pytest.raises(InputError, match=message):
        Inputs(LAWS, correlation=matrix)


def test_a_table_gives_back_its_margins_and_its_dependence():
    X = Inputs(LAWS, correlation=MATRIX).sample(2048).numpy()
    fitted = Inputs.from_samples(pd.DataFrame(X, columns=list(LAWS)))
    assert [law.dist.name for law in fitted.laws.values()] == ["norm", "lognorm", "uniform"]
    np.testing.assert_allclose(fitted.correlation, MATRIX, atol=0.004)


def test_a_rare_event_under_dependence():
    inputs = Inputs({"a": stats.norm(), "b": stats.norm()}, correlation=[[1, 0.7], [0.7, 1]])
    risk = gprisk.failure_risk(lambda x: x.sum(1), inputs, Spec(upper=10))
    assert risk.mean == pytest.approx(special.ndtr(-10 / 3.4**0.5), rel=0.015)
    for job in (lambda *x: gprisk.pli(*x, [0.5]), gprisk.sobol_indices):
        with pytest.raises(InputError, match="correlated"):
            job(lambda x: x.sum(1), inputs, Spec(upper=1))


def test_runs_that_gather_along_a_limit_are_not_taken_for_dependence():
    inputs, along = Inputs({"r": stats.norm(), "s": stats.norm()}), np.linspace(-3, 3, 30)
    X = np.vstack([inputs.design(10), np.column_stack([along, along + 1])])
    model = gprisk.fit(X, X[:, 0] - X[:, 1], hyperparameters="mode")
    assert stats.spearmanr(X).statistic > 0.65
    assert gprisk.failure_risk(model, inputs, Spec(-1)).warnings == ()


@pytest.mark.may_warn("needs_samples")
def test_the_lattice_needs_its_dependence(shared_data):
    table = pd.read_csv(shared_data / "pwr_lattice_k/xs.csv")
    X = table.drop(columns="k")
    model, inputs = gprisk.fit(X[:60], table["k"][:60]), Inputs.from_samples(X)
    risk = gprisk.failure_risk(model, inputs, Spec(upper=1.265), samples=2**15)
    assert 0.025 < risk.mean < 0.042
    with warns("correlated_runs"):
        gprisk.failure_risk(model, Inputs(inputs.laws), Spec(upper=1.265), samples=2**12)
