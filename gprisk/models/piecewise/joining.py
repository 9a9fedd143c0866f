"""Joining a fit's outputs: the correlations of their errors, and whether one kernel suits them all.

Separate fits to like outputs differ by chance, so their errors look less alike than they are, and
their joint risk comes out too high. With few runs, one kernel for them all is therefore a rival.
"""

from dataclasses import replace

import torch
from torch import Tensor

from gprisk.models.discovery.explanations import Explanation
from gprisk.models.discovery.studies import Discovery, Explained
from gprisk.models.joint.coupling import LEAST_ERROR, correlations, coupled_outputs, noise_shares_of
from gprisk.models.joint.sharing import MANY
from gprisk.models.process.fitting import Observed
from gprisk.models.process.model import StudentProcess
from gprisk.models.process.training import train_together
from gprisk.models.search.choices import MANY_INPUTS

MOST_RUNS, RUNS_PER_OUTPUT = 200, 5
"""One kernel is tried on at most so many runs, and on at least so many for each output."""

MOST_LOSS = 0.5
"""It is refused if an output by itself loses more than this deviance for each run, whatever the
outputs gain together. A jump or a transform that is real is worth more than that."""

DISCRETE = ("pass_fail", "plateau", "censored")
"""No smooth field has the values of an output with one of these findings."""


@torch.no_grad()
def joined(
    model: StudentProcess,
    Y: Tensor,
    study: Explained | None,
    observed: Observed,
    discovery: Discovery,
) -> StudentProcess:
    """Return the model with its outputs coupled, or else its rival with one kernel.

    Y has the values that it takes for real. `study` is how the runs of a single study were
    explained, unless that was by the smooth fit.
    """
    if model.num_outputs == 1 or discovery.coupling == "independent":
        return model
    _couple(model, Y, discovery.coupling == "joint" or model.num_outputs > MANY)
    if not _may_share(model, observed, study, discovery):
        return model
    plain = {"transform": "none", "directions": "axes", "response": "smooth"}
    fitter = discovery.fitter
    rival = replace(fitter, choices=replace(fitter.choices, **plain)).unfitted(observed)  # type: ignore[arg-type]
    train_together(rival, fitter.seed)
    _couple(rival, observed.Y, is_asked=True)
    own = _deviances(model) if study is None else study.deviances
    runs, losses = len(observed.X), [x - y for x, y in zip(_deviances(rival), own, strict=True)]
    gain = runs * (_log_det(model.coupling) - _log_det(rival.coupling))
    is_better = gain > sum(losses) and max(losses) < MOST_LOSS * runs
    return fitter.adopt(rival) if is_better else model


def _couple(model: StudentProcess, Y: Tensor, is_asked: bool) -> None:
    """Give the model the correlations of its outputs' errors, if it has any."""
    shares = noise_shares_of(model.field()) if Y.shape == model.train_Y.shape else None
    found = correlations(model.validate().predictions, Y, shares, is_asked=is_asked)
    if coupled_outputs(found).any():
        model.coupling = found


def _may_share(
    model: StudentProcess, observed: Observed, study: Explained | None, discovery: Discovery
) -> bool:
    """Whether few whole runs have outputs that are all coupled, and the user has set no form."""
    choices, runs = discovery.fitter.choices, observed.X.shape[-2]
    if model.batch_shape or not model.coupling.numel() or not coupled_outputs(model.coupling).all():
        return False
    is_few = RUNS_PER_OUTPUT * model.num_outputs <= runs <= MOST_RUNS
    is_free = (
        choices.transform in ("auto", "none")
        and choices.directions != "learned"
        and set(discovery.responses) <= {"auto", "smooth"}
        and "varying" not in discovery.noises
        and set(discovery.censors) <= {"auto", None}
    )
    findings = sum(study.findings, ()) if study else ()
    is_plain = (
        observed.variances is None
        and not observed.Y.isnan().any()
        and getattr(model, "input_transform", None) is None
        and not any(finding.kind in DISCRETE for finding in findings)
    )
    return (
        is_few
        and is_free
        and is_plain
        and model.draw_weights.shape[-1] > 1
        and model.num_outputs <= MANY
        and observed.X.shape[-1] <= MANY_INPUTS
    )


def _deviances(smooth: StudentProcess) -> list[float]:
    """Return each output's deviance under the smooth fit, as explanations are compared."""
    rows = torch.arange(len(smooth.train_X))
    return [Explanation.smooth(smooth, at, rows).deviance for at in range(smooth.num_outputs)]


def _log_det(coupling: Tensor) -> float:
    """Return log|R|, which is the copula's deviance for each run, averaged over its two R."""
    return float(torch.linalg.eigvalsh(coupling).clamp_min(LEAST_ERROR**2).log().sum(-1).mean())
