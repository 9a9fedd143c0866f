import math

import mpmath
import numpy as np
import pytest
import torch
from scipy import special, stats

from gprisk.numerics.chi_square import chi_square_from_normal
from gprisk.numerics.student import (
    student_cdf,
    student_far_tail,
    student_log_pdf,
    student_log_tail,
    student_quantile,
)

DOFS = [1.0, 2.0, 3.0, 7.5, 28.0, 118.0, 998.0, 4998.0]
LEVELS = 10 ** -torch.linspace(0.31, 150, 40).double()


def exact_tail(t, dof):
    with mpmath.workdps(60):
        x = mpmath.mpf(dof) / (dof + mpmath.mpf(t) ** 2)
        return float(mpmath.betainc(dof / 2, 0.5, 0, x, regularized=True) / 2)


@pytest.mark.parametrize("dof", DOFS)
def test_cdf_and_quantile_agree_with_mpmath_far_into_the_tail(dof):
    t = student_quantile(LEVELS, dof)
    exact = [exact_tail(value, dof) for value in t.tolist()]
    np.testing.assert_allclose(student_cdf(t, dof), exact, rtol=1e-10)
    np.testing.assert_allclose(student_far_tail(-t, dof), exact, rtol=1e-10)
    np.testing.assert_allclose(LEVELS, exact, rtol=1e-10)


@pytest.mark.parametrize("dof", [*DOFS, math.inf])
def test_the_body_and_the_ends_agree_with_scipy(dof):
    t = torch.linspace(-9, 9, 721, dtype=torch.float64)
    np.testing.assert_allclose(student_cdf(t, dof), special.stdtr(dof, t), rtol=1e-10)
    np.testing.assert_allclose(student_log_pdf(t, dof), stats.t.logpdf(t, dof), rtol=1e-10)
    ends = torch.tensor([-math.inf, math.inf], dtype=torch.float64)
    assert student_cdf(ends, dof).tolist() == [0, 1]
    levels = torch.tensor([0, 0.5, 1], dtype=torch.float64)
    assert student_quantile(levels, dof).tolist() == [-math.inf, 0, math.inf]


def test_gradients_are_the_slopes():
    t = torch.tensor([-30, -1, 0, 0.2, 50], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: student_log_tail(x, 5.0), t, atol=1e-5)
    p = torch.tensor([0.01, 0.5, 0.9], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: student_quantile(x, 5.0), p, atol=1e-5)


@pytest.mark.parametrize("dof", [1.0, 4.0, 998.0])
def test_chi_square_from_normal_is_scipys_quantile(dof):
    z = np.linspace(-6, 5, 97)
    expected = stats.chi2.ppf(special.ndtr(z), dof)
    np.testing.assert_allclose(chi_square_from_normal(torch.tensor(z), dof), expected, rtol=1e-7)
