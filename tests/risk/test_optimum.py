"""`optimize_design` against closed forms. A plain function as the model tests the search alone."""

import json
import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import gprisk
from benchmarks.design_problems import DESIGNS
from benchmarks.harness import SINGLE_FIT
from gprisk import AtLeast, Goal, InputError, Spec, optimize_design
from gprisk.risk.optimising.contenders import Contenders
from gprisk.risk.optimising.designs import Designs
from gprisk.risk.optimising.search import QUICK, Search
from tests.warned import warns

N = stats.norm
ABOVE, BOTH = Spec(lower=0), Spec(lower=0, output=[0, 1])
PAIR = {"a": N(), "b": N()}


def least(name, bounds=(0, 10), **options):
    return Goal({name: bounds}, lambda point: point[name], **options)


def of_pair(cost, **options):
    return Goal({"a": (0, 10), "b": (0, 10)}, lambda point: cost(**point), **options)


def strength_less_load(x):
    """The last column is a held strength, and the load is standard normal."""
    return x[:, -1] - x[:, :-1].sum(1) / (x.shape[1] - 1) ** 0.5


def itself(x):
    return x


@pytest.mark.parametrize(("inputs", "target"), [(1, 0.2), (2, 1e-3), (10, 1e-7)])
def test_the_least_strength_is_the_loads_quantile(inputs, target):
    laws = {f"z{at}": N() for at in range(inputs)}
    best = optimize_design(strength_less_load, laws, ABOVE, least("d", max_risk=target))
    assert 0.96 < N.sf(best.point["d"]) / target < 1.01
    assert best.feasible
    assert best.cost == best.point["d"]
    assert best.risk_bound == pytest.approx(best.risk.quantile(0.95))
    assert best.risk_bound <= target


def test_a_joint_target_is_shared_out_by_what_each_spec_costs():
    truth = optimize.minimize_scalar(
        lambda a: a + 3 * N.isf(1 - (1 - 1e-6) / N.cdf(a)), bounds=(4.76, 7), method="bounded"
    )
    best = optimize_design(itself, PAIR, BOTH, of_pair(lambda a, b: a + 3 * b, max_risk=1e-6))
    assert best.cost == pytest.approx(truth.fun, rel=1e-3)
    assert best.point["a"] == pytest.approx(truth.x, abs=0.05)
    assert best.binding == ((0, 1), {})


@pytest.mark.parametrize("specs", [BOTH, AtLeast(1, BOTH)])
def test_a_target_for_each_spec_binds_each(specs):
    goal = of_pair(lambda a, b: a + 3 * b, max_risk=1e-4, per_spec=True)
    best = optimize_design(itself, PAIR, specs, goal)
    assert list(best.point.values()) == pytest.approx([N.isf(1e-4)] * 2, abs=0.01)
    assert best.risk.mean == pytest.approx(2e-4 if specs is BOTH else 1e-8, rel=0.08)


def test_a_redundant_system_needs_only_the_product_of_its_risks():
    goal = of_pair(lambda a, b: a**4 + b**4, max_risk=1e-6)
    best = optimize_design(itself, PAIR, AtLeast(1, BOTH), goal)
    assert best.cost == pytest.approx(2 * N.isf(1e-3) ** 4, rel=0.01)


def test_the_worst_corner_decides_and_its_failure_lies_at_the_design():
    corners = {"cold": {"k": 1.0}, "hot": {"k": 0.5}}
    goal = least("a", (1, 5), max_risk=1e-4)
    best = optimize_design(lambda x: x.prod(1) - 1, {"a": N(0, 0.1)}, ABOVE, goal, corners=corners)
    assert best.point["a"] == pytest.approx(2 + 0.1 * N.isf(1e-4), abs=1e-3)
    assert best.risk.worst_corner == "hot"
    assert best.risk.regions[0].point["a"] == pytest.approx(2, abs=0.01)
    assert best.inputs.laws["a"].stats() == pytest.approx((best.point["a"], 0.01))


def test_correlated_inputs_reach_the_short_columns_optimum():
    column = DESIGNS["short_column"]
    best = optimize_design(column.g, column.inputs, column.specs, column.goal)
    assert best.cost == pytest.approx(column.best_cost, rel=2e-3)
    assert (best.point["h"], best.binding.bounds) == (25, {"h": "upper"})


def test_a_small_island_of_cheap_designs_is_found():
    def islands(x):
        return np.maximum(3 - np.hypot(*(x - 8).T), 0.7 - np.hypot(*(x - [2, 3]).T))

    laws = dict.fromkeys("ab", N(0, 0.1))
    best = optimize_design(islands, laws, ABOVE, of_pair(lambda a, b: a + b, max_risk=1e-3))
    offset = optimize.brentq(lambda r: stats.rice(r / 0.1, scale=0.1).sf(0.7) - 1e-3, 0.1, 0.7)
    assert best.cost == pytest.approx(5 - offset * 2**0.5, rel=1e-3)


def test_a_flag_without_a_slope_is_searched_too():
    goal = of_pair(lambda a, b: a**2 + b**2, max_risk=0.01)
    best = optimize_design(lambda x: 1.0 * (x.sum(1) > 0), PAIR, Spec(lower=0.5), goal)
    assert best.cost == pytest.approx(N.isf(0.01) ** 2, rel=0.03)


def test_without_a_cost_the_yield_is_the_greatest():
    def margins(x):
        return np.column_stack([x[:, 2] + x[:, 0], 100 * (10 - x[:, 2] + 2 * x[:, 1])])

    truth = optimize.minimize_scalar(lambda d: N.cdf(-d) + N.sf(5 - d / 2), bounds=(0, 10))
    best = optimize_design(margins, PAIR, BOTH, Goal({"d": (-10, 20)}))
    assert best.point["d"] == pytest.approx(truth.x, abs=0.02)
    assert best.risk.mean == pytest.approx(truth.fun, rel=0.02)
    assert (best.cost, best.tradeoff, best.feasible) == (None, None, True)


def test_if_no_design_is_feasible_the_safest_is_given():
    with warns("no_feasible_design"):
        best = optimize_design(itself, {"a": N()}, Spec(1, 5), least("a", max_risk=1e-3))
    assert not best.feasible
    assert best.point["a"] == pytest.approx(3, abs=0.02)
    assert best.risk.mean == pytest.approx(2 * N.sf(2), rel=0.02)
    assert "NOT feasible" in repr(best)


def test_the_tradeoff_follows_the_quantile_and_outlives_pickling():
    best = optimize_design(strength_less_load, {"z": N()}, ABOVE, least("d", (2, 4), max_risk=1e-3))
    curve = pickle.loads(pickle.dumps(best)).tradeoff
    assert curve.max_risk.tolist() == pytest.approx([1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 0.1])
    assert curve.cost.numpy() == pytest.approx(N.isf(curve.max_risk).clip(2), abs=0.04)
    assert curve.risk.mean.numpy() == pytest.approx(N.sf(curve.cost), rel=0.08)
    assert (curve.band(0.9)[1] <= curve.max_risk).all()
    assert [curve.binding[0], curve.binding[-1]] == [((0,), {}), ((), {"d": "lower"})]
    assert json.loads(json.dumps(best.to_dict()))["tradeoff"]["cost"] == curve.cost.tolist()


def test_more_confidence_takes_a_worse_member_of_an_ensemble():
    members = [lambda x, k=k: strength_less_load(x) - k for k in (-0.4, -0.2, 0, 0.2, 0.4)]
    for confidence, shift in ((0.5, 0), (0.95, 0.4)):
        goal = least("d", max_risk=0.01, confidence=confidence)
        best = optimize_design(members, {"z": N()}, ABOVE, goal)
        assert best.cost == pytest.approx(N.isf(0.01) + shift, abs=0.02)


def test_noise_alone_gives_the_tolerance_bound_of_a_regression():
    """Its 95% bound on the 1e-5 quantile is that of a noncentral t, for a straight line."""
    random = np.random.default_rng(0)
    d = random.uniform(0, 10, 200)
    y = d + random.normal(size=200)
    model = gprisk.fit(d, y, trend="linear", noise="constant", response="smooth", **SINGLE_FIT)
    best = optimize_design(model, {}, ABOVE, least("d", max_risk=1e-5))
    line = stats.linregress(d, y)
    std = np.std(y - line.intercept - line.slope * d, ddof=2)
    factor = stats.nct.ppf(0.95, 198, N.isf(1e-5) * 200**0.5) / 200**0.5
    assert best.cost == pytest.approx((factor * std - line.intercept) / line.slope, rel=0.04)


@pytest.mark.may_warn("outside_the_runs")
def test_an_optimum_beyond_the_runs_is_said_to_be():
    X = gprisk.Inputs({"z": N(), "d": stats.uniform(0, 2)}).design(20).numpy()
    model = gprisk.fit(X, strength_less_load(X), trend="linear", **SINGLE_FIT)
    with warns("design_outside_the_runs"):
        best = optimize_design(model, {"z": N()}, Spec(lower=1), least("d", max_risk=0.1))
    assert f"within them is d={X[:, 1].max():.5g}" in best.warnings[0]


@pytest.mark.may_warn("outside_the_runs")
def test_a_narrow_law_among_wide_runs_is_not_taken_for_a_slip_of_units():
    X, laws = np.linspace(0, 10, 12)[:, None], {"a": N(0, 0.01)}
    model = gprisk.fit(X, np.exp(X[:, 0] / 3), **SINGLE_FIT)
    best = optimize_design(model, laws, Spec(lower=np.e), least("a", max_risk=0.1))
    assert best.point["a"] == pytest.approx(3.0128, abs=0.01)
    again = gprisk.failure_risk(model, best.inputs, Spec(lower=np.e))
    assert again.mean == pytest.approx(best.risk.mean, rel=0.02)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Goal({}), "variables: give the bounds"),
        (lambda: Goal({"w": (2, 1)}), "the lower one first"),
        (lambda: Goal({"w": "12"}), "two finite numbers"),
        (lambda: Goal({"w": (1, 2)}, "w"), "Give a function"),
        (lambda: Goal({"w": (1, 2)}, sum), "no max_risk"),
        (lambda: Goal({"w": (1, 2)}, max_risk=5), "max_risk is 5"),
        (lambda: Goal({"w": (1, 2)}, confidence=95), "confidence is 95"),
        (lambda: {"d": (0, 1)}, "Give a gprisk.Goal"),
        (lambda: Goal({"d": (0, 1)}, lambda x: x["w"], max_risk=0.1), "KeyError: 'w'"),
        (lambda: Goal({"d": (0, 1)}, lambda x: np.nan, max_risk=0.1), "it is nan"),
        (lambda: Goal({"d": (0, 5)}, lambda x: round(x["d"], 2), max_risk=0.1), "only in steps"),
        (lambda: Goal({"k": (0, 1)}), '"k" takes separate values'),
    ],
)
def test_mistakes_are_explained(make, words):
    with pytest.raises(InputError, match=words):
        optimize_design(strength_less_load, {"k": stats.poisson(2)}, ABOVE, make())


def test_a_variable_that_the_model_lacks_is_refused():
    model = gprisk.fit(
        {"z": np.arange(9.0), "width": np.arange(9.0) % 4}, np.arange(9), **SINGLE_FIT
    )
    with pytest.raises(InputError, match=r'no input "widht".*width'):
        optimize_design(model, {"z": N()}, ABOVE, Goal({"widht": (0, 1)}))


@pytest.mark.parametrize("upper", [500, 1e4])
def test_bounds_over_many_decades_lead_to_the_same_design(upper):
    def cubic(x):
        return x[:, 1] ** 3 * (1 + 0.05 * x[:, 0]) - 8

    best = optimize_design(cubic, {"a": N()}, ABOVE, least("d", (1, upper), max_risk=1e-3))
    assert best.cost == pytest.approx((8 / (1 + 0.05 * N.ppf(1e-3))) ** (1 / 3), rel=1e-3)


def test_bisection_resolves_an_optimum_within_a_millionth_of_the_bounds():
    goal = least("d", (0, 1e6), max_risk=1e-3)
    best = optimize_design(strength_less_load, {"z": N()}, ABOVE, goal)
    assert best.cost == pytest.approx(N.isf(1e-3), rel=3e-3)


def test_the_design_stops_at_a_cliff_that_the_margins_hide():
    """One of these members has a cliff that the ensemble's margin, a mean and a std, hides."""
    members = [strength_less_load] * 2 + [lambda x: strength_less_load(x) - 3 * (x[:, 1] < 4)]
    best = optimize_design(members, {"z": N()}, ABOVE, least("d", max_risk=0.01))
    assert best.cost == pytest.approx(4, rel=2e-3)


def test_a_moved_measured_input_gets_its_tolerance_bound_and_keeps_its_uncertainty():
    values = np.random.default_rng(0).normal(size=15)
    laws = {"a": gprisk.Measured(values, "normal")}
    best = optimize_design(itself, laws, ABOVE, least("a", max_risk=0.05))
    factor = stats.nct.ppf(0.95, 14, N.isf(0.05) * 15**0.5) / 15**0.5
    assert best.cost == pytest.approx(factor * values.std(ddof=1), rel=0.03)
    again = gprisk.failure_risk(itself, best.inputs, ABOVE)
    assert again.quantile(0.95) == pytest.approx(0.05, rel=0.08)


def test_a_study_aims_at_the_design_that_measured_inputs_call_for():
    values = np.random.default_rng(0).normal(size=15)
    laws = {"z": gprisk.Measured(values, "normal")}
    designs = Designs.of(strength_less_load, laws, ABOVE, least("d", max_risk=0.05))
    factor = stats.nct.ppf(0.95, 14, N.isf(0.05) * 15**0.5) / 15**0.5
    truth = values.mean() + factor * values.std(ddof=1)
    assert Contenders.of(Search(designs, QUICK, 0)).cautious.cost == pytest.approx(truth, rel=0.05)


def test_too_few_samples_are_not_blamed_on_the_bounds():
    goal = least("d", (0, 3.72), max_risk=1e-4)
    with pytest.warns(gprisk.ReliabilityWarning) as caught:
        optimize_design(strength_less_load, {"z": N()}, ABOVE, goal, samples=128)
    assert any("Sampling limits that figure" in str(each.message) for each in caught)


@pytest.mark.may_warn("poor_design")
def test_a_variable_that_no_run_varies_is_refused():
    model = gprisk.fit({"z": np.arange(9.0), "d": np.full(9, 2.0)}, np.arange(9), **SINGLE_FIT)
    with pytest.raises(InputError, match='"d" is 2 in every run'):
        optimize_design(model, {"z": N()}, ABOVE, least("d", max_risk=0.1))


def test_a_cost_with_a_kink_is_not_taken_for_one_with_steps():
    goal = Goal({"d": (0, 3)}, lambda point: max(point["d"], 2.85), max_risk=0.1)
    assert optimize_design(strength_less_load, {"z": N()}, ABOVE, goal).cost == 2.85
