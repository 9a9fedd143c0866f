"""An explanation of one output's runs, and the average of several by their evidence."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from gprisk.models.process.fitting import Observed
from gprisk.models.process.model import StudentProcess
from gprisk.models.responses.gates import Coin
from gprisk.models.responses.pieces import Surface
from gprisk.models.responses.tree import Response, Switch

LEAST_WEIGHT = 0.004
"""A lighter explanation is dropped. It could not move the ends of a 99% interval by much."""


@dataclass(frozen=True)
class Finding:
    """Something in an output's runs that a smooth response with plain noise would not show."""

    kind: Literal[
        "pass_fail",
        "plateau",
        "jump",
        "wild",
        "censored",
        "varying_noise",
        "noise_shape",
        "not_measured",
    ]
    runs: tuple[int, ...]  # on the rarer side, on the plateau, wild and so on; counted from 0
    probability: float = 1.0  # that it is so; for wild runs, that their values are not real


def wild_runs(findings: Sequence[Finding]) -> list[int]:
    """Return the runs that count as having no value, since theirs is probably not real."""
    wild = (each for each in findings if each.kind == "wild" and each.probability >= 0.5)
    return [run for finding in wild for run in finding.runs]


class Column(NamedTuple):
    """Some runs of one output of a study, which all have values."""

    observed: Observed  # with that output alone
    rows: Tensor  # their places among the study's runs

    @classmethod
    def of(cls, observed: Observed, output: int) -> Self:
        """Return the runs of one study that have a value for this output."""
        rows, own = (~observed.Y[:, output].isnan()).nonzero()[:, 0], observed.column(output)
        return cls(own if len(rows) == len(own.Y) else own.rows(rows), rows)

    @property
    def X(self) -> Tensor:
        return self.observed.X

    @property
    def y(self) -> Tensor:
        return self.observed.Y[:, 0]

    def where(self, marked: Tensor | slice) -> Self:
        return type(self)(self.observed.rows(marked), self.rows[marked])

    def numbers(self, marked: Tensor) -> tuple[int, ...]:
        return tuple(self.rows[marked].tolist())


@dataclass(frozen=True)
class Explanation:
    """A response, with −2 log of its prior weight times the runs' density under it."""

    response: Response
    deviance: float
    findings: tuple[Finding, ...] = ()

    @classmethod
    def smooth(cls, process: StudentProcess, output: int, rows: Tensor) -> Self:
        """Return the explanation by one output of a process.

        Its search scored standardised values under a flat prior for the trend. To compare it with
        others, the values get their units back, and each coefficient a standard normal prior.
        """
        unit, terms = float(process.output_unit[output]), process.trend.size
        added = 2 * len(rows) * math.log(unit) + terms * math.log(2 * math.pi)
        return cls(Surface(process, output, rows), float(process.deviance[output]) + added)

    def costing(self, price: float) -> Self:
        return replace(self, deviance=self.deviance + price)


def averaged(explanations: Sequence[Explanation]) -> Explanation:
    """Return the mixture of the explanations, by their posterior probabilities."""
    log_weights = np.nan_to_num(-np.array([x.deviance for x in explanations]) / 2, nan=-1e300)
    weights = special.softmax(log_weights)
    kept = [at for at in np.argsort(-weights).tolist() if weights[at] > LEAST_WEIGHT]
    weights = weights / weights[kept].sum()
    response, total = explanations[kept[0]].response, float(weights[kept[0]])
    for at in kept[1:]:
        total += float(weights[at])
        response = Switch(Coin(float(weights[at]) / total), response, explanations[at].response)
    shares: dict[Finding, float] = {}
    for at in kept:
        for finding in explanations[at].findings:
            key = replace(finding, probability=1.0)
            shares[key] = shares.get(key, 0.0) + float(weights[at]) * finding.probability
    findings = tuple(replace(key, probability=min(share, 1.0)) for key, share in shares.items())
    return Explanation(response, -2 * float(special.logsumexp(log_weights)), findings)


def rarer(labels: Tensor) -> Tensor:
    """Mark the runs that have the rarer label."""
    return torch.where(2 * labels.sum() > len(labels), ~labels, labels)
