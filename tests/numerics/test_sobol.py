import torch
from torch.quasirandom import SobolEngine

from gprisk.numerics.sobol import Sobol


def test_the_points_are_torchs_own_in_another_order():
    ours = Sobol(5, seed=3).block(0, 1024)
    theirs = SobolEngine(5, scramble=True, seed=3).draw(1024, dtype=torch.float64)
    by_first = [points[points[:, 0].argsort()] for points in (ours, theirs)]
    torch.testing.assert_close(*by_first, atol=1e-7, rtol=0)
    assert 0 < ours.min() < ours.max() < 1


def test_any_stretch_is_the_same_however_it_is_cut():
    whole = Sobol(3, seed=0).block(0, 5000)
    for start, count in [(1, 1), (7, 100), (1000, 1500), (4090, 910)]:
        assert torch.equal(Sobol(3, seed=0).block(start, count), whole[start : start + count])
