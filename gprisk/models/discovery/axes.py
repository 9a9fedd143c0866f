"""The whole search, on the inputs as they are and, for noisy runs, on their logarithms too.

Exact runs show a curved response closely enough on any axis. Noisy runs and flags lean on the
prior, so for them it matters on which axis the response is simple.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gprisk.models.discovery import settled
from gprisk.models.discovery.screening import may_scatter
from gprisk.models.discovery.studies import Discovery, Explained
from gprisk.models.process.fitting import Observed
from gprisk.models.process.model import StudentProcess, copy_of
from gprisk.models.scatter.logarithms import LogInputs

NOISY_KINDS = ("pass_fail", "censored")
"""An output with one of these findings tells as little as a noisy one."""


class Discovered(NamedTuple):
    smooth: StudentProcess
    explained: Mapping[int, Explained]  # the studies that `smooth` does not do for
    warm_start: Any


def discovered(
    observed: Observed, discovery: Discovery, warm_start: Any, *, keep_all: bool = False
) -> Discovered:
    """Fit the smooth model, and find what it does not explain.

    The search sees the indicators of any categories. The result takes the user's own columns.
    With `keep_all`, a single study is returned even if the smooth fit does for it.
    """
    given, categories = observed.X, discovery.fitter.categories
    observed = discovery.within_ends(observed._replace(X=categories(given)))
    warm_start, look = settled.unmarked(warm_start)
    smooth, warm_start = discovery.smooth(observed, warm_start)
    if smooth.batch_shape:
        explained = discovery.explained(observed, smooth)
        if categories:
            smooth = copy_of(smooth)
            smooth.train_X = categories.coded(smooth.train_X)
            explained = as_given(explained, given)
        return Discovered(smooth, explained, warm_start)
    is_settled = look is not None and not keep_all and look.stands_for(smooth)
    study, is_plain = discovery.study(observed, smooth, is_settled=is_settled)
    is_settled &= is_plain
    tries_logs = not is_settled and _leans_on_the_prior(study, smooth, discovery)
    logs = LogInputs.of(observed.X) if tries_logs else None
    if logs is not None:
        other = observed._replace(X=logs(observed.X))
        rival = discovery.smooth(other, None)[0]
        its_study, its_plain = discovery.study(other, rival)
        if its_study.deviance + logs.price(observed.X) < study.deviance:
            smooth, study, is_plain = rival, its_study, its_plain
        else:
            logs = None
    if is_plain and logs is None and not keep_all:
        warm_start = settled.marked(
            warm_start, look if look and is_settled else settled.Look.at(smooth)
        )
    if 0 < int((~study.values.isnan().any(-1)).sum()) < len(smooth.train_X):  # it holds wild runs
        smooth = discovery.smooth(study.observed._replace(Y=study.values), None)[0]
    if logs is not None or categories:
        rows = (smooth.train_X[:, None] == study.observed.X).all(-1).double().argmax(-1)
        smooth = copy_of(smooth)  # the surfaces keep the one that takes the columns as they come
        smooth.train_X, study = given[rows], as_given({0: study}, given)[0]
    if logs is not None:
        smooth.input_transform = LogInputs(logs.knees[: given.shape[-1]])
    return Discovered(smooth, {} if is_plain and not keep_all else {0: study}, warm_start)


def as_given(explained: Mapping[int, Explained], X: Tensor) -> dict[int, Explained]:
    """Return the studies with their runs in the user's own columns, `studies x n x D`."""
    found, each = {}, X.reshape(-1, *X.shape[-2:])
    for at, study in explained.items():
        found[at] = replace(study, given=each[at].clone())
        found[at].deviances.extend(study.deviances)
    return found


@torch.no_grad()
def _leans_on_the_prior(study: Explained, smooth: StudentProcess, discovery: Discovery) -> bool:
    """Whether the outputs are all noisy or flags, and the user has stated no form in the inputs."""
    fitter = discovery.fitter
    has_own_form = fitter.kernel is not None or fitter.trend != "constant"
    if has_own_form or fitter.choices.transform != "auto":
        return False
    is_noisy = may_scatter(smooth.field(), smooth.train_Y.mT).tolist()
    has_kind = (any(x.kind in NOISY_KINDS for x in each) for each in study.findings)
    return all(noisy or other for noisy, other in zip(is_noisy, has_kind, strict=True))
