"""Whether the runs are enough, in words."""

from collections.abc import Sequence
from dataclasses import dataclass

from gprisk.risk import RiskDistribution
from gprisk.study.doubts import LEVEL

NARROW, WIDE = 0.2, 1.0
"""Widths of the interval, against the risk, or against the yield when that is smaller."""


@dataclass(frozen=True)
class Verdict:
    """`summary` is one of a few fixed phrases, which programs may test."""

    summary: str
    reason: str


def judge(risk: RiskDistribution, runs: int, inputs: int, faults: Sequence[str]) -> Verdict:
    """Return the verdict. `faults` are the checks that the model failed."""
    low, high = risk.interval(LEVEL)
    mean = float(risk.mean)
    width = float(high - low) / min(mean, 1 - mean)
    spans = f"The interval is {width:.0%} as wide as the {'risk' if mean <= 0.5 else 'yield'}"
    if runs < max(inputs + 2, 5):
        return Verdict("too few runs to tell", f"Aim for {max(10 * inputs, 20)} runs.")
    if risk.needs_samples and risk.sampling_std > risk.model_std:
        return Verdict("more samples needed", "Sampling noise sets the interval: raise --samples.")
    if width > WIDE:
        return Verdict("too few runs to tell", f"{spans}: add runs near the limits.")
    if faults:
        return Verdict(
            "the model is in doubt", "It failed a check, so do not rely on the interval."
        )
    if risk.needs_samples:
        return Verdict(
            "more samples needed", "Sampling noise widens the interval: raise --samples."
        )
    if width > NARROW:
        return Verdict("a rough answer", f"{spans}: more runs would narrow it.")
    return Verdict("enough runs", f"{spans}.")
