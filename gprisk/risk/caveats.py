"""Reasons to doubt a risk that can be read from the runs alone."""

from collections.abc import Iterator

from gprisk.models import StudentProcess
from gprisk.models.priors import centre_and_spread
from gprisk.risk.distribution import RiskDistribution
from gprisk.risk.setting import Setting

LEAST_DOF = 3
"""With fewer degrees of freedom, the predictions have no variance."""

SPREAD_RATIO = 30.0
"""Runs so much wider or narrower than their law point to a slip of units."""


def caveats(setting: Setting) -> Iterator[str]:
    yield from _runs(setting)
    yield from _outputs(setting)
    yield from _inputs(setting)


def sampling_caveats(risk: RiskDistribution) -> Iterator[str]:
    if risk.needs_samples:
        yield f"Sampling noise shapes this interval: more samples are needed than {risk.samples:,}."


def too_few_runs(model: StudentProcess) -> bool:
    runs, inputs = model.train_X.shape[-2:]
    return runs < max(model.trend.size + 1 + LEAST_DOF, inputs + 2)


def _runs(setting: Setting) -> Iterator[str]:
    runs, inputs = setting.model.train_X.shape[-2:]
    terms = setting.model.trend.size
    if too_few_runs(setting.model):
        yield (
            f"There are too few runs to tell: {runs} for {inputs} "
            f"{'input' if inputs == 1 else 'inputs'}. Aim for {max(10 * inputs, 2 * terms, 20)}."
        )


def _outputs(setting: Setting) -> Iterator[str]:
    constant = centre_and_spread(setting.model.train_Y)[1] == 0
    for sets in setting.sets:
        if constant[..., sets.output].any():
            label = setting.output_label(sets.output)
            yield (
                f"Every run gives the same value of {label}, so the model cannot say how it "
                "varies. Check that the inputs reach the simulator."
            )
    fails = setting.runs_fail()
    if fails.all(-1).any():
        yield "Every run fails, so the yield is an extrapolation. Check the limits and their units."
    elif not fails.any(-1).all():
        yield "No run fails, so the risk is an extrapolation. Confirm it near the limits."


def _inputs(setting: Setting) -> Iterator[str]:
    runs = setting.model.train_X.flatten(0, -2)
    ranges = zip(setting.columns, runs.amin(0).tolist(), runs.amax(0).tolist(), strict=True)
    for column, least, most in ranges:
        name = setting.inputs.names[column]
        low, high = setting.inputs.laws[name].ppf([0.05, 0.95])
        ratio = (most - least) / (high - low)
        if least == most:
            yield (
                f'Input "{name}" is {least:.6g} in every run, so its variation is not in the risk. '
                "Add runs that vary it."
            )
        elif most < low or least > high or not 1 / SPREAD_RATIO < ratio < SPREAD_RATIO:
            yield (
                f'The runs of input "{name}" span {least:.4g} to {most:.4g}, but its law lies '
                f"mostly between {low:.4g} and {high:.4g}. Check its units."
            )
