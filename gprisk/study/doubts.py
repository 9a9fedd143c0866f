"""Reasons to doubt an assessment, beyond those that `failure_risk` gives."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from scipy import stats

from gprisk.risk import RiskDistribution
from gprisk.study.crosschecks import CountCheck
from gprisk.study.definition import Definition
from gprisk.study.runs import Runs

LEVEL = 0.9
POOR_Q2 = 0.5
SURPRISE = 0.001
"""A check fails when a sound model would do as badly no more often than this."""


@dataclass(frozen=True)
class OutputFit:
    """One output's model, and how well it predicts each run from the others."""

    kernel: str
    length_scales: dict[str, float]
    noise_std: float
    q2: float
    coverage: float  # of the intervals at LEVEL


def about_the_data(study: Definition, runs: Runs) -> Iterator[str]:
    if guessed := [name for name, law in study.file.inputs.items() if law.guessed]:
        yield (
            f"{study.path}: these inputs' laws are guessed from the runs: {', '.join(guessed)}. "
            'The risk depends on them. Check each, then delete its "guessed = true".'
        )
    if failed := len(runs.failed_lines):
        total = failed + len(runs.Y)
        lines = ", ".join(map(str, runs.failed_lines[:5])) + (", ..." if failed > 5 else "")
        yield (
            f"{runs.path}: {failed} of {total} runs failed to give an output "
            f"({'line' if failed == 1 else 'lines'} {lines}), and the model is fitted to the rest. "
            "If a failed run means a bad part, the true risk may be much higher."
        )


def about_the_model(
    fits: Mapping[str, OutputFit], runs: int, risk: RiskDistribution, count: CountCheck
) -> Iterator[str]:
    for name, fit in fits.items():
        if fit.q2 < POOR_Q2:
            yield (
                f'The model predicts "{name}" poorly (leave-one-out Q2 is {fit.q2:.2f}). '
                "Add runs, and check that [inputs] lists all that varies."
            )
        if stats.binom.cdf(round(fit.coverage * runs), runs, LEVEL) < SURPRISE:
            yield (
                f'The model of "{name}" is too sure of itself: its {LEVEL:.0%} intervals hold '
                f"{fit.coverage:.0%} of the runs left out. The risk's interval may be too narrow."
            )
    if count.risk is not None:
        low, high = risk.interval(LEVEL)
        too_many = stats.binom.sf(count.failing - 1, runs, float(high))
        too_few = stats.binom.cdf(count.failing, runs, float(low))
        if min(too_many, too_few) < SURPRISE:
            yield (
                f"{count.failing} of {runs} runs break a spec, which is at odds with the model's "
                f"risk of {risk.mean:.3g}. Check the laws, and look for outliers among the runs."
            )
