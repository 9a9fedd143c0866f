"""The system's risk agrees with those of its specs, however rare and however different they are."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import ndtr

import gprisk
from gprisk import Inputs, Spec, failure_risk
from tests.warned import may_warn, warns


def normals(dimension):
    return Inputs({f"x{at}": stats.norm() for at in range(dimension)})


def step(x):
    return 1e9 * (x[:, 0] > 5.5)


def test_the_likeliest_failure_is_found_when_another_output_seems_nearer():
    specs = [Spec(upper=np.exp(15), output=0), Spec(upper=5.8, output=1)]
    with may_warn("needs_samples"):
        risk = failure_risk(
            lambda x: np.c_[np.exp(3 * x[:, 0]), x[:, 1]], normals(20), specs, samples=2**15
        )
    assert abs(risk.mean - ndtr(-5) - ndtr(-5.8)) < 3 * risk.std < 0.1 * risk.mean


def test_the_bound_of_an_output_whose_search_stalls_is_in_the_systems_interval():
    specs = [Spec(upper=1, output=0), Spec(upper=7, output=1)]
    with warns("search_stalled", "spec_unresolved", "needs_samples"):
        risk = failure_risk(lambda x: np.c_[step(x), x[:, 1]], normals(40), specs, samples=2**14)
    assert risk.quantile(0.95) == pytest.approx(stats.beta(1, 2**14 + 1).ppf(0.95), rel=0.01)
    assert risk.per_spec[1].mean == pytest.approx(ndtr(-7), rel=0.1, abs=0)


@pytest.mark.parametrize(
    "analysis",
    [
        lambda *given: gprisk.output_quantile(*given, 1 - 1e-9, paths=2),
        lambda *given: gprisk.yield_gradient(*given, Spec(upper=1), samples=1024),
        lambda *given: gprisk.sobol_indices(*given, Spec(upper=1), samples=256),
        lambda *given: gprisk.yield_map(*given, Spec(upper=1), {"x1": [0]}, samples=1024),
        lambda *given: failure_risk(*given, Spec(upper=[1]), samples=1024),
    ],
)
def test_other_analyses_say_that_their_search_stalled(analysis):
    with may_warn("needs_samples"), warns("search_stalled"):
        analysis(step, normals(10))


def test_a_spec_keeps_the_many_plain_points_that_the_system_had():
    specs = [Spec(upper=2.5, output=0), Spec(upper=4.3, output=1)]
    risk = failure_risk(lambda x: x, normals(2), specs, sampler="plain")
    assert risk.per_spec[1].samples == risk.samples > 2**20


def test_no_spec_is_likelier_to_break_than_the_system_when_their_inflations_differ():
    x = torch.linspace(-3, 3, 60, dtype=torch.float64)
    y = x + 0.3 * torch.sin(40 * x**2) * (x > 1.8)
    model = gprisk.fit(
        x,
        y,
        noise=0,
        kernel="matern32",
        transform="none",
        hyperparameters="mode",
        response="smooth",
    )
    specs = [Spec(upper=upper) for upper in np.arange(2.0, 2.2, 0.02)]
    with may_warn("runs_far_from_law", "needs_samples", "spec_unresolved"), warns("leave_one_out"):
        inputs = Inputs({"x": stats.norm(1.7, 0.05)})
        risk = failure_risk(model, inputs, specs, samples=2**14, sampler="plain")
    means = [each.mean for each in risk.per_spec]
    assert means != sorted(means, reverse=True)  # so the inflations do differ
    assert risk.mean >= max(means)


@pytest.mark.may_warn("no_run_fails", "constant_output", "needs_samples", "not_converged")
@pytest.mark.parametrize(("slope", "code"), [(1, "no_failure_found"), (0, "search_stalled")])
def test_a_surrogate_on_bounded_inputs_stalls_only_if_it_is_flat(slope, code):
    inputs = Inputs({"a": stats.uniform(), "b": stats.uniform()})
    X = inputs.design(30)
    with warns(code):
        failure_risk(gprisk.fit(X, slope * X.sum(1).sin()), inputs, Spec(upper=5), samples=2048)
