import numpy as np
import torch
from scipy import special

from gprisk.numerics.roots import first_reaching_zero


def test_smooth_roots_match_lamberts_function_in_few_steps():
    targets, sizes = torch.linspace(0.1, 20, 200, dtype=torch.float64).view(2, -1), []

    def excess(x, at):
        sizes.append(x.shape[-1])
        return x * x.exp() - targets[:, at]

    found = first_reaching_zero(excess, 0 * targets, 0 * targets + 3, 1e-13)
    np.testing.assert_allclose(found, special.lambertw(targets.numpy()).real, rtol=1e-12)
    assert sum(sizes) < 14 * 100


def test_a_jump_is_bracketed_to_rounding_and_an_end_is_returned_exactly():
    steps = torch.tensor([-3.0, 0.0, 0.1234, 0.7, 1.0, 2.0], dtype=torch.float64)
    found = first_reaching_zero(
        lambda x, at: (x >= steps[at]).double() - 0.1, 0 * steps, 0 * steps + 1, 1e-13
    )
    np.testing.assert_allclose(found, steps.clamp(0, 1), rtol=0, atol=1e-15)
    assert found[[0, 1, 4, 5]].tolist() == [0, 0, 1, 1]


def test_on_a_flat_stretch_at_zero_the_root_is_its_start():
    ends = torch.tensor([[-2.0], [9.0]], dtype=torch.float64)
    found = first_reaching_zero(lambda x, _: (x / 3).floor() - 1, *ends, 1e-12)
    np.testing.assert_allclose(found, 3, rtol=1e-14)
