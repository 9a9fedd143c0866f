"""Whether the runs at hand are enough."""

from collections.abc import Collection
from typing import NamedTuple

from gprisk.risk import RiskDistribution
from gprisk.risk.optimising.optimum import Optimum
from gprisk.risk.sampling.estimate import Estimate, YieldEstimate
from gprisk.study.active.steps.stopping import COST_WIDTH, RISK_WIDTH
from gprisk.study.commands.appraisal.shares import percent

SETTLED, ROUGH = 0.2, 1.0
"""Relative widths of the 90% interval. Up to the first there are enough runs, and above the second
too few."""

POOR_Q2 = 0.5

OPENINGS = {
    "too_few_runs": "too few runs to tell: ",
    "more_samples": "more samples needed: ",
    "more_measurements": "more measurements needed: ",
    "extrapolation": "an extrapolation: ",
    "missing_unknown": "the failed runs decide: ",
    "no_feasible_design": "no feasible design: ",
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


MORE_SAMPLES = Verdict(
    "more_samples", "sampling, not the runs, limits this answer. Raise --samples."
)


def verdict(risk: RiskDistribution, q2: dict[str, float], gate: float = 0.0) -> Verdict:
    """Return the verdict on a risk, given the leave-one-out Q² of each smooth, quiet output.

    `gate` is the interval's upper end if unexplained failed runs are bad parts. Above a risk of a
    half, the verdict speaks of the yield.
    """
    (low, high), mean, what = risk.interval(0.9), risk.mean, "risk"
    unsettled = gate - high > SETTLED * min(mean, 1 - mean) + (high - low)
    if mean > 0.5:
        low, high, mean, what = 1 - high, 1 - low, 1 - mean, "yield"
    width = (high - low) / max(mean, 1e-300)
    anywhere = f"the {what} may be anywhere from {percent(low)} to {percent(high)}."
    if "too_few_runs" in risk.warning_codes:
        return Verdict("too_few_runs", "there are hardly more runs than inputs.")
    if mean <= YieldEstimate.NEGLIGIBLE if what == "yield" else mean <= Estimate.NEGLIGIBLE:
        part = "good" if what == "yield" else "bad"
        return Verdict(
            "extrapolation", f"the model foresees no {part} part. Confirm it near the limits."
        )
    if risk.needs_samples:
        return MORE_SAMPLES
    if risk.inputs_std > 2 * risk.model_std and width > SETTLED:
        return Verdict("more_measurements", anywhere)
    if width > ROUGH:
        return Verdict("too_few_runs", anywhere)
    if found := _poor_fit(q2) or _extrapolation(risk.warning_codes):
        return found
    if unsettled:
        return _failed_runs_decide(gate)
    if width > SETTLED:
        return Verdict("rough", f"good to about ±{width / 2:.0%} of the {what}. Add runs.")
    return Verdict(
        "enough_runs", f"the answer is good to about ±{max(width / 2, 0.01):.0%} of the {what}."
    )


def design_verdict(optimum: Optimum, q2: dict[str, float], gate: float) -> Verdict:
    """Return the verdict on the best design. `q2` and `gate` are as in `verdict`."""
    risk, codes, target = optimum.risk, optimum.warning_codes, optimum.max_risk or 0
    (low, high), is_near = risk.interval(0.9), optimum.risk_bound > target / 2
    if "too_few_runs" in codes:
        return Verdict("too_few_runs", "there are hardly more runs than inputs.")
    is_open = optimum.feasible or low <= target
    if risk.needs_samples and is_near and is_open and high > Estimate.NEGLIGIBLE:
        return MORE_SAMPLES
    if found := _poor_fit(q2):
        return found
    is_measured = is_near and risk.inputs_std > 2 * risk.model_std
    if not optimum.feasible and (optimum.saving == 1 or (is_measured and is_open)):
        code = "more_measurements" if is_measured else "too_few_runs"
        return Verdict(code, "some design may meet the target, but none is sure to.")
    if not optimum.feasible:
        return Verdict("no_feasible_design", "widen the bounds, or relax the specs or the target.")
    if "design_outside_the_runs" in codes:
        return Verdict(
            "extrapolation", "the design lies beyond the runs. Confirm it with runs there."
        )
    if found := _extrapolation(codes):
        return found
    if gate - high > SETTLED * high + (high - low):
        return _failed_runs_decide(gate)
    what, width = ("risk", RISK_WIDTH) if optimum.cost is None else ("cost", COST_WIDTH)
    saved = f"{100 * max(optimum.saving, 0.001):.2g}%" if optimum.saving < 0.995 else "most"
    if optimum.saving > 2 * width:  # a study that has just stopped must not be told to go on
        return Verdict("rough", f"in that more runs may save {saved} of the {what}. Add runs.")
    if is_measured and high - low > SETTLED * risk.mean:
        reason = f"the runs are enough, but the measured inputs' uncertainty adds to the {what}."
        return Verdict("more_measurements", reason)
    return Verdict("enough_runs", f"more would save at most about {saved} of the {what}.")


def _poor_fit(q2: dict[str, float]) -> Verdict | None:
    worst = min(q2, key=q2.__getitem__, default=None)
    if worst is None or not q2[worst] < POOR_Q2:
        return None
    return Verdict("too_few_runs", f"the model predicts {worst} poorly.")


def _extrapolation(codes: Collection[str]) -> Verdict | None:
    if "every_run_fails" in codes:
        return Verdict("extrapolation", "every run fails. Confirm it with runs that pass.")
    if "outside_the_runs" in codes:
        return Verdict(
            "extrapolation", "the failures lie beyond the runs. Confirm it with runs there."
        )
    return None


def _failed_runs_decide(gate: float) -> Verdict:
    reason = f"if their parts are bad, the risk may reach {percent(gate)}. Set `missing`."
    return Verdict("missing_unknown", reason)
