"""Whether the runs at hand are enough."""

from typing import NamedTuple

from gprisk.risk import RiskDistribution

SETTLED, ROUGH = 0.2, 1.0
"""Relative widths of the 90% interval. Up to the first there are enough runs, and above the second
too few."""

POOR_Q2 = 0.5

OPENINGS = {
    "too_few_runs": "too few runs to tell: ",
    "more_samples": "more samples needed: ",
    "more_measurements": "more measurements needed: ",
    "extrapolation": "an extrapolation: ",
    "rough": "a rough answer, ",
    "enough_runs": "enough runs: ",
}
"""The verdicts' codes, which are kept for good, and the words that each begins with."""


class Verdict(NamedTuple):
    """The conclusion that the command line prints: a code from `OPENINGS`, and its reason."""

    code: str
    reason: str

    @property
    def text(self) -> str:
        return OPENINGS[self.code] + self.reason


def verdict(risk: RiskDistribution, q2: dict[str, float]) -> Verdict:
    """Return the verdict on a risk, given each output's leave-one-out Q²."""
    low, high = risk.interval(0.9)
    width = (high - low) / min(risk.mean, 1 - risk.mean)
    worst, anywhere = (
        min(q2, key=q2.__getitem__),
        f"the risk may be anywhere from {low:.2g} to {high:.2g}.",
    )
    if "too_few_runs" in risk.warning_codes:
        return Verdict("too_few_runs", "there are hardly more runs than inputs.")
    if risk.needs_samples:
        return Verdict(
            "more_samples", "sampling, not the runs, limits this answer. Raise --samples."
        )
    if risk.inputs_std > 2 * risk.model_std and width > SETTLED:
        return Verdict("more_measurements", anywhere)
    if width > ROUGH:
        return Verdict("too_few_runs", anywhere)
    if q2[worst] < POOR_Q2 and risk.noise == "none":
        return Verdict("too_few_runs", f"the model predicts {worst} poorly.")
    if "outside_the_runs" in risk.warning_codes:
        return Verdict(
            "extrapolation", "the failures lie beyond the runs. Confirm it with runs there."
        )
    if width > SETTLED:
        return Verdict("rough", f"good to about ±{width / 2:.0%} of the risk. Add runs.")
    return Verdict(
        "enough_runs", f"the answer is good to about ±{max(width / 2, 0.01):.0%} of the risk."
    )
