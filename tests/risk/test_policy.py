"""Every analysis samples by one policy, and no answer depends on the other questions."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import ndtr

import gprisk
from gprisk import Inputs, Spec, failure_risk
from tests.warned import warns


def normals(dimension):
    return Inputs({f"x{at}": stats.norm() for at in range(dimension)})


def first(x):
    return x[:, 0]


def both(x):
    return x


@pytest.mark.parametrize(("upper", "samples"), [(0.5, None), (0.5, 4096), (0, 4096)])
def test_a_search_that_stalls_gives_the_sampling_bound(upper, samples):
    with warns("needs_samples", "search_stalled"):
        risk = failure_risk(
            lambda x: (x[:, 0] > 5.5) * 1.0, normals(10), Spec(upper=upper), samples=samples
        )
    assert risk.warning_codes == ("needs_samples", "search_stalled")
    assert (risk.sampler, risk.samples) == ("plain", samples or 2**23)
    assert risk.quantile(0.95) == pytest.approx(stats.beta(1, risk.samples + 1).ppf(0.95))
    assert risk.quantile(0.95) > ndtr(-5.5)


@pytest.mark.parametrize("samples", [4096, None])
def test_a_batch_takes_the_sampler_that_one_study_does(samples):
    limits = [5.0, 3.2]
    batch = failure_risk(first, normals(2), Spec(upper=[*limits, 0.0]), samples=samples)
    alone = [failure_risk(first, normals(2), Spec(upper=u), samples=samples) for u in limits]
    np.testing.assert_allclose(batch.mean[:2], [each.mean for each in alone], rtol=1e-6)
    for limit, mean, std in zip(limits, batch.mean, batch.std, strict=False):
        assert abs(mean - ndtr(-limit)) < 3 * std < 0.1 * mean


@pytest.mark.parametrize("samples", [None, 2**14])
@pytest.mark.parametrize("common", [1.0, 4.0, [1.0, 4.0]])
def test_a_rare_spec_beside_a_commoner_one_gets_its_own_estimate(common, samples):
    specs = [Spec(upper=common, output=0), Spec(lower=-7, output=1)]
    risk = failure_risk(both, normals(2), specs, samples=samples)
    np.testing.assert_allclose(risk.per_spec[1].mean, ndtr(-7), rtol=0.02)
    np.testing.assert_allclose(risk.mean, ndtr(-np.array(common)), rtol=0.01)


def test_so_does_each_design_of_a_yield_map():
    specs = [Spec(upper=1, output=0), Spec(lower=-6, output=1)]
    found = gprisk.yield_map(both, normals(2), specs, {"x1": [-0.5, 0.5]})
    np.testing.assert_allclose(found.risk.per_spec[1].mean, ndtr([-5.5, -6.5]), rtol=0.02)


def test_a_spec_that_is_left_with_a_bound_is_said_to_be(monkeypatch):
    specs = [Spec(upper=0, output=0), Spec(lower=-7, output=1)]
    with warns("spec_unresolved", match=r"Spec\(lower=-7"):
        risk = failure_risk(both, normals(2), specs, sampler="plain", samples=2**14)
    assert [each.warning_codes for each in risk.per_spec] == [(), ("spec_unresolved",)]
    monkeypatch.setattr("gprisk.risk.sampling.policy.MOST_SPECS_ALONE", 2)
    with warns("spec_unresolved", match="3 of 5"):
        failure_risk(both, normals(2), [specs[0], replace(specs[1], lower=np.full(5, -7))])


@pytest.fixture(scope="module")
def kinked():
    """A model that is right at low values of its output, and too sure at high ones."""
    X = normals(2).design(90)
    y = X.sum(1) + 0.5 * (X.sum(1) > 1.5) * torch.sin(37 * X[:, 0]).sign()
    plain = {"transform": "none", "response": "smooth", "noise": "constant"}
    return gprisk.fit(X, y, kernel="matern52", hyperparameters="mode", **plain)


@pytest.mark.may_warn("leave_one_out")
@pytest.mark.parametrize("options", [{}, {"law": "paths", "paths": 100}, {"noise": False}])
def test_a_second_spec_leaves_the_interval_of_the_first_alone(kinked, options):
    low, high = Spec(lower=-1.0), Spec(upper=2.3)
    together, *apart = (
        failure_risk(kinked, normals(2), specs, samples=2**15, **options)
        for specs in ([low, high], low, high)
    )
    assert ["leave_one_out" in each.warning_codes for each in apart] == [False, True]
    for beside, alone in zip(together.per_spec, apart, strict=True):
        assert beside.interval() == pytest.approx(alone.interval(), rel=1e-6)


@pytest.mark.may_warn("leave_one_out")
def test_nor_do_other_limits_of_a_batch_or_specs_move_an_answer(kinked):
    batch = failure_risk(kinked, normals(2), Spec(upper=[-1.0, 2.3]), samples=2**15)
    for at, upper in enumerate([-1.0, 2.3]):
        alone = failure_risk(kinked, normals(2), Spec(upper=upper), samples=2**15)
        assert [end[at] for end in batch.interval()] == pytest.approx(alone.interval(), rel=1e-6)
    without, beside = (
        gprisk.sobol_indices(kinked, normals(2), specs, samples=256).interval()[1][0]
        for specs in (None, Spec(upper=2.3))
    )
    assert torch.equal(without, beside)


def test_the_noise_of_one_output_stays_out_of_anothers_spec():
    X = normals(2).design(40)
    noise = torch.tensor(np.random.default_rng(0).normal(0, [0, 0.4], (40, 2)))
    model, specs = gprisk.fit(X, X + noise), [Spec(upper=1, output=at) for at in range(2)]
    together = failure_risk(model, normals(2), specs, samples=2**16)
    assert [each.noise for each in (together, *together.per_spec)] == ["counted", "none", "counted"]
    alone = failure_risk(model, normals(2), specs[0], samples=2**16)
    assert together.per_spec[0].interval() == pytest.approx(alone.interval(), abs=1e-9)


MEASURED = Inputs({"x": gprisk.Measured(stats.norm.ppf(np.linspace(0.1, 0.9, 9)), "normal")})


def test_a_yield_map_carries_the_uncertainty_of_measured_inputs():
    found = gprisk.yield_map(first, MEASURED, Spec(upper=1), {"x": [0.0, 0.5]})
    for at, upper in enumerate([1, 0.5]):
        alone = failure_risk(first, MEASURED, Spec(upper=upper), samples=2**14)
        ends = [end[at] for end in found.risk.interval()]
        assert ends == pytest.approx(alone.interval(), rel=1e-5)
        assert ends[1] > 3 * ends[0]


@pytest.mark.parametrize(
    "analysis",
    [
        lambda *problem: gprisk.yield_gradient(*problem),
        lambda *problem: gprisk.sobol_indices(*problem),
        lambda *problem: gprisk.pli(*problem, [0.1]),
        lambda *problem: gprisk.risk_curve(*problem, along="a", grid=[0, 1]),
    ],
)
def test_an_analysis_that_leaves_that_uncertainty_out_says_so(analysis):
    inputs = MEASURED.with_laws({"a": stats.norm()})
    with warns("measured_laws_left_out", match="laws of x") as caught:
        result = analysis(lambda x: x.sum(1), inputs, Spec(upper=1))
    assert result.warning_codes == ("measured_laws_left_out",)
    assert len(caught) == 1


@pytest.mark.parametrize(("grid", "sampler"), [([-1, 0, 1], "plain"), ([-5, 0, 1], "rare")])
def test_an_integrated_curve_names_the_sampler_that_was_used(grid, sampler):
    curve = gprisk.risk_curve(lambda x: x.sum(1), normals(2), Spec(upper=1), along=0, grid=grid)
    assert curve.integrate(stats.uniform(-1, 2)).sampler == sampler


def test_replacing_a_field_of_a_spec_keeps_its_sense():
    moved = replace(Spec.outside(1, 2), output="a")
    assert moved == Spec.outside(1, 2, output="a") == pickle.loads(pickle.dumps(moved))
    assert moved.fails([0, 1.5, 3]).tolist() == [False, True, False]
    with pytest.raises(gprisk.InputError, match="two finite ends"):
        replace(moved, upper=None)


def test_rare_sobol_indices_do_not_depend_on_the_size_of_a_block(monkeypatch):
    def indices():
        return gprisk.sobol_indices(lambda x: x.sum(1), normals(3), Spec(upper=6), samples=2048)

    usual = indices()
    monkeypatch.setattr("gprisk.numerics.devices.CPU_TILE", 4096)
    torch.testing.assert_close(indices().total, usual.total)
