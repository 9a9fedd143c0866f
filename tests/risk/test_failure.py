"""The distribution of the risk against its definition, and against closed forms."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import gprisk
from gprisk import InputError, RiskDistribution, Spec, failure_risk
from tests.warned import warns

INPUTS = gprisk.Inputs({"r": stats.norm(4, 1), "s": stats.norm(2, 1)})
TRUTH = stats.norm.cdf(-np.sqrt(2))
N = 2**14


def margin(n=30):
    X = INPUTS.design(n).numpy()
    return X, X[:, 0] - X[:, 1]


@pytest.fixture(scope="module")
def doubtful():
    """A model of two outputs that is far from sure, and its laws at the sample's points."""
    X, y = margin(12)
    Y = np.column_stack([y + np.sin(2 * X[:, 0]), np.cos(X[:, 0] + X[:, 1])])
    model = gprisk.fit(X, Y, kernel="matern32", noise=0, output_names=["y", "wave"])
    return model, model.predict(INPUTS.sample(N))


def test_the_distribution_is_the_papers_mixture_of_betas(doubtful):
    model, laws = doubtful
    M = np.sort(laws.cdf(0.0)[:, 0].numpy())
    counts = N - np.searchsorted(M, (np.arange(20_000) + 0.5) / 20_000, side="right")
    betas = stats.beta(counts + 1, N - counts + 1)
    risk = failure_risk(model, INPUTS, Spec(lower=0, output=0), samples=N)
    assert risk.mean == pytest.approx((M.sum() + 1) / (N + 2), rel=1e-9)
    assert risk.std == pytest.approx(np.sqrt(betas.var().mean() + betas.mean().var()), rel=0.004)
    for level in (0.05, 0.5, 0.95):
        assert betas.cdf(risk.quantile(level)).mean() == pytest.approx(level, abs=2e-4)
    assert risk.at(0.3).mean == pytest.approx(((M > 0.3).sum() + 1) / (N + 2), rel=0.005)
    expected = np.mean(M < 0.05), np.mean(M > 0.95), np.mean((M >= 0.05) & (M <= 0.95))
    assert risk.shares == pytest.approx(expected, abs=6e-4)
    assert np.hypot(risk.model_std, risk.sampling_std) == pytest.approx(risk.std, rel=0.001)


def test_density_intervals_and_quantiles_agree(doubtful):
    risk = failure_risk(doubtful[0], INPUTS, Spec(lower=0, output=0), samples=N)
    low, high = risk.interval(0.8)
    grid = np.linspace(low, high, 2001)
    assert integrate.simpson(risk.pdf(grid).numpy(), x=grid) == pytest.approx(0.8, abs=1e-9)
    short = risk.interval(0.8, shortest=True)
    assert risk.cdf(short[1]) - risk.cdf(short[0]) == pytest.approx(0.8, abs=1e-9)
    tails = np.linspace(0.001, 0.199, 60)
    assert short[1] - short[0] <= (risk.quantile(tails + 0.8) - risk.quantile(tails)).min() + 1e-6


def test_a_users_law_of_the_tolerance(doubtful):
    model, laws = doubtful
    cautious = stats.beta(1, 4)
    risk = failure_risk(model, INPUTS, Spec(lower=0, output=0), samples=N, tolerance=cautious)
    expected = (cautious.cdf(laws.cdf(0.0)[:, 0]).sum() + 1) / (N + 2)
    assert risk.mean == pytest.approx(expected, rel=2e-4)


def test_specs_combine_within_an_output_and_across_outputs(doubtful):
    model, laws = doubtful
    y, wave = (lambda u, at=at: laws.cdf(u)[:, at].numpy() for at in range(2))
    specs = [
        Spec(0, 5, output="y"),
        Spec.outside(0.2, 0.5, output="wave"),
        Spec(lower=1, output=0),
    ]
    each = [y(0) + 1 - y(5), wave(0.5) - wave(0.2), y(1)]
    union = y(1) + 1 - y(5)
    joint, worst = 1 - (1 - union) * (1 - each[1]), np.minimum(1, union + each[1])
    risk = failure_risk(model, INPUTS, specs, samples=N)
    for result, M in zip(
        (risk, risk.worst_case, *risk.per_spec), (joint, worst, *each), strict=True
    ):
        assert result.mean == pytest.approx((M.sum() + 1) / (N + 2), rel=1e-8)


def test_brute_force_is_scipys_beta():
    risk = RiskDistribution.from_count(3, 120)
    assert risk.interval(0.9) == pytest.approx(stats.beta(4, 118).interval(0.9), rel=1e-9)
    assert RiskDistribution.from_count(0, 50).interval(0.9, shortest=True) == pytest.approx(
        (0, stats.beta(1, 51).ppf(0.9)), rel=1e-6
    )


def test_sampling_goes_on_until_it_no_longer_matters(doubtful):
    seen = []
    sure = failure_risk(gprisk.fit(*margin()), INPUTS, Spec(0), progress=lambda *p: seen.append(p))
    assert sure.mean == pytest.approx(TRUTH, rel=0.002)
    assert sure.sampling_std < 0.005 * TRUTH
    assert seen[-1] == (sure.samples, sure.samples)
    unsure = failure_risk(doubtful[0], INPUTS, Spec(0, output=0))
    assert unsure.samples < sure.samples
    assert unsure.sampling_std < unsure.model_std / 3
    with warns("needs_samples"):
        assert failure_risk(gprisk.fit(*margin()), INPUTS, Spec(0), samples=1000).needs_samples


def noisy_margin(n, seed):
    X = INPUTS.design(n, seed=seed).numpy()
    return X, X[:, 0] - X[:, 1] + np.random.default_rng(seed).normal(0, 0.1 * np.sqrt(2), n)


def test_with_noise_the_interval_narrows_as_runs_are_added():
    def width(n, seed):
        model = gprisk.fit(
            *noisy_margin(n, seed), kernel="rbf", directions="axes", transform="none"
        )
        low, high = failure_risk(model, INPUTS, Spec(0), samples=2**17).interval()
        return (high - low) / TRUTH

    few, some, many = (np.median([width(n, seed) for seed in range(3)]) for n in (30, 120, 300))
    assert many < 0.8 * some < 0.6 * few < 0.2


def test_noise_moves_only_the_smooth_response_with_the_tolerance():
    X, y = noisy_margin(40, 0)
    model = gprisk.fit(X, y, noise=0.3)
    risk = failure_risk(model, INPUTS, Spec(0), samples=N, noise=True)
    for alpha in (0.05, 0.5, 0.9):
        smooth = model.predict(INPUTS.sample(N)).icdf(alpha).numpy()
        assert risk.at(alpha).mean == pytest.approx(stats.norm.cdf(-smooth / 0.3).mean(), rel=0.01)


def test_fitted_noise_counts_and_known_noise_does_not():
    X, y = margin(300)
    y = y + np.random.default_rng(0).normal(0, 1, 300)
    fitted, known = (failure_risk(gprisk.fit(X, y, noise=s), INPUTS, Spec(0)) for s in ("auto", 1))
    assert (fitted.noise, known.noise) == ("counted", "excluded")
    assert fitted.mean == pytest.approx(stats.norm.cdf(-2 / np.sqrt(3)), abs=3 * fitted.std)
    assert known.mean == pytest.approx(TRUTH, abs=3 * known.std)
    assert fitted.mean - known.mean == pytest.approx(0.0455, abs=0.012)


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e11, 0), (1, 1e9)])
@pytest.mark.may_warn("needs_samples")
def test_units_do_not_change_the_risk(scale, offset):
    X, y = margin()
    y = y + 0.3 * np.sin(X[:, 0])
    plain = failure_risk(gprisk.fit(X, y), INPUTS, Spec(0), samples=N)
    laws = {"r": stats.norm(4 * scale + offset, scale), "s": stats.norm(2 * scale + offset, scale)}
    model = gprisk.fit(X * scale + offset, y * scale + offset)
    moved = failure_risk(model, gprisk.Inputs(laws), Spec(offset), samples=N)
    assert moved.mean == pytest.approx(plain.mean, rel=1e-3)


@pytest.mark.parametrize("trend", ["constant", "linear"])
@pytest.mark.may_warn("not_converged")
def test_constant_and_idle_inputs_do_not_change_the_risk(trend):
    inputs = gprisk.Inputs({**INPUTS.laws, "idle": stats.norm(), "fixed": stats.norm(0.1, 1)})
    X = inputs.design(40).numpy()
    X[:, 3] = 0.1
    with warns("constant_input", match='"fixed" is 0.1 '):
        risk = failure_risk(gprisk.fit(X, X[:, 0] - X[:, 1], trend=trend), inputs, Spec(0))
    assert risk.mean == pytest.approx(TRUTH, rel=0.002)


@pytest.mark.parametrize(
    ("constant", "limit", "codes"),
    [
        (True, 0, {"constant_output", "no_run_fails", "needs_samples", "search_stalled"}),
        (True, 9, {"constant_output", "every_run_fails", "needs_samples"}),
        (False, -30, {"no_run_fails", "no_failure_found"}),
    ],
)
def test_one_sided_evidence_gets_a_caveat_and_never_certainty(constant, limit, codes):
    X, y = margin()
    model = gprisk.fit(X, np.full(30, 2.5) if constant else y)
    with warns(*codes):
        risk = failure_risk(model, INPUTS, Spec(limit), samples=N)
    assert set(risk.warning_codes) == codes
    assert 0 < risk.interval()[0] < risk.mean < risk.interval()[1] < 1
    assert round(risk.mean) == (limit == 9)


@pytest.mark.parametrize("n", [3, 4])
@pytest.mark.may_warn("no_run_fails")
def test_three_or_four_runs_give_probabilities_and_no_nan(n):
    model = gprisk.fit(*margin(n))
    with warns("too_few_runs"):
        risk = failure_risk(model, INPUTS, Spec(0))
    assert 0 < risk.interval()[0] < risk.interval()[1] < 1
    laws, check = model.predict(INPUTS.sample(5)), model.validate()
    values = torch.cat([laws.mean, laws.variance, *laws.interval(0.9), check.residuals])
    assert not values.isnan().any()
    assert np.isfinite([risk.std, check.q2]).all()


def test_runs_far_from_the_law_name_the_input():
    X, y = margin()
    with warns("runs_far_from_law", "outside_the_runs", match='"s"'):
        failure_risk(gprisk.fit(X * [1, 1e-3], y), INPUTS, Spec(0), samples=N)


def test_inputs_are_matched_by_name():
    X, y = margin()
    model = gprisk.fit(X[:, ::-1], y, input_names=["s", "r"])
    assert failure_risk(model, INPUTS, Spec(0)).mean == pytest.approx(TRUTH, rel=0.002)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: Spec(), "no limit"),
        (lambda model: Spec(2, 1), "not below"),
        (lambda model: Spec(float("nan")), "finite"),
        (lambda model: failure_risk(model, INPUTS, Spec(0)), "Say which one"),
        (lambda model: failure_risk(model, INPUTS, Spec(0, output="wav")), 'mean "wave"'),
        (lambda model: failure_risk(model, INPUTS, []), "Give a Spec"),
        (lambda model: failure_risk(model, {"r": stats.norm()}, Spec(0, output=0)), "2 inputs"),
        (lambda model: failure_risk(model, INPUTS, Spec(0, output=0), samples=0), "samples"),
        (lambda model: failure_risk(model, INPUTS, Spec(0, output=0), tolerance=0.5), r"\.at"),
        (lambda model: RiskDistribution.from_count(1, 9).interval(90), "between 0 and 1"),
    ],
)
def test_mistakes_are_named(doubtful, call, message):
    with pytest.raises(InputError, match=message):
        call(doubtful[0])
