import numpy as np
import pytest
from scipy import stats

import gprisk
from gprisk import InputError, losses

RISK, LAW = gprisk.RiskDistribution.from_count(3, 200), stats.beta(4, 198)
SAMPLE = LAW.ppf((np.arange(20_000) + 0.5) / 20_000)
BEST = [
    (losses.Quadratic(), LAW.mean()),
    (losses.Absolute(under=9), LAW.ppf(0.9)),
    (losses.LogQuadratic(), np.exp(LAW.expect(np.log))),
    (losses.LogAbsolute(over=3), LAW.ppf(0.25)),
]


@pytest.mark.parametrize(("loss", "best"), BEST)
def test_each_loss_in_closed_form_and_as_a_users_own(loss, best):
    assert RISK.decide(loss) == pytest.approx(best, rel=1e-7)
    assert gprisk.decide(SAMPLE, loss) == pytest.approx(best, rel=2e-5)
    for posterior in (RISK, SAMPLE):
        assert gprisk.decide(posterior, lambda d, p: loss(d, p)) == pytest.approx(best, rel=6e-3)


def test_a_loss_for_plain_numbers_with_weights_and_a_batch():
    def loss(estimate, truth):
        return 3 * (truth - estimate) if truth > estimate else estimate - truth

    best = gprisk.decide([[1, 2, 3.0], [30, 20, 10]], loss, weights=[0.1, 0.8, 0.1])
    assert best.tolist() == pytest.approx([2, 20])


def test_the_best_estimate_may_lie_beyond_every_truth():
    assert gprisk.decide([1.0, 2], lambda d, t: (d - t - 3) ** 2) == pytest.approx(4.5, abs=1e-3)


def test_mistakes():
    with pytest.raises(InputError, match="under is -1"):
        losses.Absolute(under=-1)
    with pytest.raises(InputError, match="logarithms"):
        gprisk.decide([-1.0, 2], losses.LogQuadratic())
    with pytest.raises(InputError, match="Give one such as"):
        RISK.decide(losses.Quadratic)
