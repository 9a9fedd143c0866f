"""Whether the runs at hand are enough, in words."""

from gprisk.risk import RiskDistribution
from gprisk.risk.sampling.caveats import OUTSIDE

SETTLED, ROUGH = 0.2, 1.0
"""Relative widths of the 90% interval: up to the first is enough, above the second no use."""

POOR_Q2 = 0.5


def verdict(risk: RiskDistribution, too_few: bool, q2: dict[str, float]) -> str:
    low, high = risk.interval(0.9)
    width = (high - low) / min(risk.mean, 1 - risk.mean)
    worst = min(q2, key=q2.__getitem__)
    if too_few:
        return "too few runs to tell: there are hardly more runs than inputs."
    if risk.needs_samples:
        return "more samples needed: sampling, not the runs, limits this answer. Raise --samples."
    if risk.inputs_std > 2 * risk.model_std and width > SETTLED:
        return f"more measurements needed: the risk may be anywhere from {low:.2g} to {high:.2g}."
    if width > ROUGH:
        return f"too few runs to tell: the risk may be anywhere from {low:.2g} to {high:.2g}."
    if q2[worst] < POOR_Q2 and risk.noise == "none":
        return f"too few runs to tell: the model predicts {worst} poorly."
    if any(text.startswith(OUTSIDE) for text in risk.warnings):
        return "an extrapolation: the failures lie beyond the runs. Confirm it with runs there."
    if width > SETTLED:
        return f"a rough answer, good to about ±{width / 2:.0%} of the risk. Add runs."
    return f"enough runs: the answer is good to about ±{max(width / 2, 0.01):.0%} of the risk."
