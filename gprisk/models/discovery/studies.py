"""From a study's runs to the response of each of its outputs, for one study or a batch."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.core.trends import runs_to_fit, term_count
from gprisk.models.discovery.explaining import Explainer
from gprisk.models.discovery.explanations import Column, Explanation, Finding, wild_runs
from gprisk.models.discovery.noisy import Ends
from gprisk.models.discovery.odd_runs import with_sentinels
from gprisk.models.discovery.screening import Misfit, are_odd, has_scatter, is_coarse, suspects
from gprisk.models.discovery.values import is_binary, sentinels
from gprisk.models.joint.sharing import can_share, fit_shared
from gprisk.models.process.batches import can_be_cut, cut
from gprisk.models.process.checks import MAX_RUNS, check_finite
from gprisk.models.process.fitting import Fitter, Observed
from gprisk.models.process.model import StudentProcess
from gprisk.models.responses.classifying import classify
from gprisk.models.responses.gates import Guide
from gprisk.models.responses.pieces import Level, Surface
from gprisk.models.responses.tree import Response, Switch, main_surface

OUTLIERS = ("auto", "keep")


@dataclass(frozen=True, eq=False)
class Explained:
    """One study's runs as they were given, with the response of each output."""

    observed: Observed  # Y is NaN where a run gave no value
    responses: tuple[Response, ...]
    findings: tuple[tuple[Finding, ...], ...]
    deviance: float = 0.0  # of all the outputs
    given: Tensor | None = None  # X as the user has it, if `observed` has logarithms or indicators
    # Each output's deviance, for the fit that has just made it. A copy or a saved one has none.
    deviances: list[float] = field(default_factory=list, init=False, repr=False)
    _absences: dict[bytes, Switch] = field(default_factory=dict, init=False, repr=False)

    @property
    def runs(self) -> Observed:
        """The runs in the user's units."""
        return self.observed if self.given is None else self.observed._replace(X=self.given)

    @property
    def values(self) -> Tensor:
        """Y, `n x outputs`, with NaN for the wild runs too that were set aside."""
        values = self.observed.Y.clone()
        for output, findings in enumerate(self.findings):
            values[wild_runs(findings), output] = torch.nan
        return values

    @property
    def gaps(self) -> Tensor:
        """Where a run should have given a value and did not, or gave a wild one: `n x outputs`."""
        gaps = self.values.isnan()
        for output, findings in enumerate(self.findings):
            for finding in findings:
                if finding.kind == "not_measured":
                    gaps[list(finding.runs), output] = False
        return gaps

    def never_measuring(self, outputs: Sequence[Collection[int]]) -> Self:
        """Return the study whose runs were not asked for these outputs, each run having a set.

        That they have no value there then says nothing about their parts.
        """
        findings = []
        for output, found in enumerate(self.findings):
            runs = tuple(run for run, unasked in enumerate(outputs) if output in unasked)
            findings.append((*found, Finding("not_measured", runs)) if runs else found)
        return replace(self, findings=tuple(findings))

    @torch.no_grad()
    def absence(self, outputs: tuple[int, ...]) -> Switch:
        """Return the response of the flag that any of these outputs has no value."""
        lacking = self.gaps[:, list(outputs)]
        labels, first = lacking.any(-1), outputs[int(lacking.sum(0).argmax())]
        key = bytes([*labels.tolist(), *str(first).encode()])
        if key not in self._absences:
            surface, guide = main_surface(self.responses[first]), None
            if surface is not None:
                guide = Guide(surface, float(self.values[:, first].nanmedian()))
            rows = (labels | ~self.values[:, list(outputs)].isnan().any(-1)).nonzero()[:, 0]
            gate = classify(self.observed.X[rows], rows, labels[rows], guide)[0]
            self._absences[key] = Switch(gate, Level(0.0), Level(1.0))
        return self._absences[key]

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # nothing changes it


@dataclass(frozen=True)
class Discovery:
    """Fits the smooth model, and then looks for what it cannot explain."""

    fitter: Fitter
    responses: tuple[str, ...]  # each output's `response`
    outliers: str
    noises: tuple[str, ...] = ()  # each output's `noise`; empty if it is known, or is all "auto"
    censors: tuple[str | Ends | None, ...] = ()  # each output's `censor`; empty for "auto"
    coupling: str = "auto"
    solver: str = "auto"

    @property
    def options(self) -> tuple[Any, ...]:
        """All but the fitter, as a saved model keeps them."""
        return self.responses, self.outliers, self.noises, self.censors, self.coupling, self.solver

    def within_ends(self, observed: Observed) -> Observed:
        """Move the values beyond a given floor or ceiling onto it, but leave any sentinel."""
        columns = list(observed.Y.unbind(-1))
        for output, ends in enumerate(self.censors):
            if isinstance(ends, tuple):
                y = columns[output]
                is_kept = torch.stack([sentinels(row) for row in y.reshape(-1, y.shape[-1])])
                columns[output] = y.where(is_kept.view_as(y) | y.isinf(), y.clamp(*ends))
        return observed._replace(Y=torch.stack(columns, -1))

    def smooth(self, observed: Observed, warm_start: Any) -> tuple[StudentProcess, Any]:
        """Fit all the outputs as smooth ones, at the runs that have them all."""
        X, Y, _ = observed
        fitter = self.fitter
        if X.dim() == 2:
            check_finite("X", X)
            check_finite("Y", Y.where(~Y.isnan(), 0))
            observed = self._complete(self.without_sentinels(observed))
        X, values = _flat(observed)
        if "smooth" not in self.responses and is_binary(values, is_coarse(X)).all():
            # No prediction will come from this fit, so it may be a quick one.
            quick = replace(
                fitter.choices, hyperparameters="mode", directions="axes", transform="none"
            )
            model, _ = replace(fitter, choices=quick)(observed)
            return fitter.adopt(model), None
        if fitter.choices.transform in ("log", "boxcox"):
            positive = self._positive(X, values).view(observed.Y.mT.shape)
            observed = observed._replace(Y=positive.mT)
        if self._shares(observed):
            return fit_shared(fitter, observed, warm_start)
        return fitter(observed, warm_start)

    def _shares(self, observed: Observed) -> bool:
        return self.coupling != "independent" and can_share(self.fitter, observed)

    def _positive(self, X: Tensor, values: Tensor) -> Tensor:
        """Put positive stand-ins for flags and sentinels, which this fit will not predict.

        The inputs are `problems x n x D`, and the values `problems x n`.
        """
        is_flag = is_binary(values, is_coarse(X)) & ("smooth" not in self.responses)
        values = values.where(~is_flag[:, None], values + 1 - values.amin(-1, keepdim=True))
        for at in (values <= 0).any(-1).nonzero()[:, 0].tolist() if self.outliers != "keep" else ():
            values[at] = values[at].masked_fill(sentinels(values[at]), values[at].max())
        return values

    @torch.no_grad()
    def explained(
        self, observed: Observed, smooth: StudentProcess, *, keep_all: bool = False
    ) -> Mapping[int, Explained]:
        """Return the studies that `smooth` does not do for, by their place in the flat batch.

        With `keep_all`, every study that was looked at is returned.
        """
        found = {}
        if not smooth.batch_shape:
            found = {0: self.study(observed, smooth)}
        elif can_be_cut(smooth) and not self._is_off:
            places = self._suspects(observed, smooth)
            found = {at: self.study(_member(observed, at), cut(smooth, at)) for at in places}
        return {at: study for at, (study, is_plain) in found.items() if keep_all or not is_plain}

    @property
    def _is_off(self) -> bool:
        is_plain = set(self.noises) == {"constant"} and set(self.censors) == {None}
        return is_plain and set(self.responses) == {"smooth"} and self.outliers == "keep"

    def _suspects(self, observed: Observed, smooth: StudentProcess) -> list[int]:
        Y = smooth.train_Y.where(smooth.failed[..., None, None], observed.Y)
        X, values = _flat(Observed(smooth.train_X, Y))
        axes = len(smooth.batch_shape)
        misfit = Misfit(*(each.flatten(0, axes) for each in Misfit.of(smooth.field())))
        found = suspects(X, values, misfit, self.fitter.seed)
        if set(self.noises) != {"constant"}:
            found |= has_scatter(smooth.field(), X, values)
        found = found.view(-1, smooth.num_outputs).any(-1)
        found |= any(self.explainer(at).insists for at in range(smooth.num_outputs))
        found |= len(set(self.responses)) > 1
        return (found & ~smooth.failed.flatten()).nonzero()[:, 0].tolist()

    @torch.no_grad()
    def study(
        self, observed: Observed, smooth: StudentProcess, *, is_settled: bool = False
    ) -> tuple[Explained, bool]:
        """Return the explained study, and whether `smooth` says all the same.

        If the study `is_settled`, or has many outputs, only odd values get a closer look.
        """
        closer = [True] * smooth.num_outputs
        if is_settled or self._shares(observed):
            closer = are_odd(*_flat(Observed(smooth.train_X, smooth.train_Y))).tolist()
        found = [self._output(observed, smooth, at, is_odd) for at, is_odd in enumerate(closer)]
        is_whole = len(smooth.train_X) == len(observed.X)
        responses, findings = tuple(x.response for x in found), tuple(x.findings for x in found)
        is_plain = all(type(x) is Surface and x.process is smooth for x in responses)
        study = Explained(observed, responses, findings, sum(x.deviance for x in found))
        study.deviances.extend(x.deviance for x in found)
        return study, is_whole and is_plain and not any(findings)

    def _output(
        self, observed: Observed, smooth: StudentProcess, output: int, is_odd: bool
    ) -> Explanation:
        """Explain one output. Unless it `is_odd`, the smooth fit stands if it has the same runs."""
        column, given = Column.of(self.without_sentinels(observed.column(output)), 0), None
        explainer, written = self.explainer(output), Column.of(observed, output)
        is_same = torch.equal(smooth.train_Y[:, output], column.y)
        if is_same and explainer.response in (self.fitter.choices.response, "binary"):
            given = Explanation.smooth(smooth, output, column.rows)
        found = given if given and not (is_odd or explainer.insists) else explainer(column, given)
        if len(written.rows) == len(column.rows):
            return found
        return with_sentinels(written, ~torch.isin(written.rows, column.rows), found)

    def explainer(self, output: int) -> Explainer:
        response = self.responses[output]
        names = self.fitter.output_names and self.fitter.output_names[output : output + 1]
        choices = replace(self.fitter.choices, response=response)
        fitter = replace(self.fitter, choices=choices, output_names=names, executor=None)
        noise = self.noises[output] if self.noises else "auto"
        censor = self.censors[output] if self.censors else "auto"
        return Explainer(fitter, response, self.outliers, noise, censor)

    def without_sentinels(self, observed: Observed) -> Observed:
        if self.outliers == "keep":
            return observed
        marked = torch.stack([sentinels(y) for y in observed.Y.unbind(-1)], -1)
        return observed._replace(Y=observed.Y.masked_fill(marked, torch.nan))

    def check_counts(self, observed: Observed) -> int:
        """Refuse an output that has too few values. Return the fewest that will do."""
        X, Y, _ = observed
        least = runs_to_fit(term_count(self.fitter.trend, X[:MAX_RUNS], [""] * X.shape[-1]))
        for output, count in enumerate((~Y.isnan()).sum(0).tolist()):
            if count < least:
                names = self.fitter.output_names
                name = f'"{names[output]}"' if names else output
                raise InputError(
                    f"Too few runs: output {name} has a value in {count} of {len(Y)}, and a fit "
                    f"needs at least {least}. Add runs that give one, or leave the output out."
                )
        return least

    def _complete(self, observed: Observed) -> Observed:
        """Return the runs that have every output. If they are too few, fill the gaps instead."""
        Y = observed.Y
        is_known = ~Y.isnan()
        if is_known.all():
            return observed
        least = self.check_counts(observed)
        if is_known.all(-1).sum() >= least:
            return observed.rows(is_known.all(-1))
        return observed._replace(Y=Y.where(is_known, Y.nanmedian(0).values))


def _member(batch: Observed, at: int) -> Observed:
    """Return the runs of one study of the flattened batch."""
    X, Y, variances = batch
    known = None if variances is None else variances.flatten(0, -3)[at].clone()
    return Observed(X.flatten(0, -3)[at].clone(), Y.flatten(0, -3)[at].clone(), known)


def _flat(observed: Observed) -> tuple[Tensor, Tensor]:
    """Return each output of each study as a problem: `problems x n x D`, and `problems x n`."""
    X, values = observed.X, observed.Y.mT
    points = X[..., None, :, :].expand(*values.shape, -1)
    return points.flatten(0, -3), values.flatten(0, -2).contiguous()
