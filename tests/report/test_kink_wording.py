"""The words for the change of slope at a kink."""

import pytest

from gprisk.report.blocks.discoveries import _steepness


@pytest.mark.parametrize(
    ("ratio", "words"),
    [
        (1.032, "3.2% steeper"),
        (0.997, "0.3% less steep"),
        (2.54, "2.5 times as steep"),
        (0.2, "0.2 times as steep"),
        (340.0, "340 times as steep"),
    ],
)
def test_a_ratio_of_slopes_is_not_rounded_away(ratio, words):
    assert _steepness(ratio) == words
