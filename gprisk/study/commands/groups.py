"""`gprisk assess --by`: one study for each group in a table. Those of one size are a batch."""

import csv
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import filterfalse
from typing import Any, Self

import torch

from gprisk.caveats import Caveat, of_groups, warn
from gprisk.errors import InputError, ReliabilityWarning
from gprisk.inputs import Inputs
from gprisk.models import fit
from gprisk.models.piecewise.model import PiecewiseProcess
from gprisk.risk import RiskDistribution, failure_risk
from gprisk.risk.events.combinations import as_specs, each_spec
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.sampling.policy import Sampling
from gprisk.risk.sampling.sweep import Progress
from gprisk.study.active.crashes import Unexplained
from gprisk.study.active.steps.snapshot import as_tensors, fit_runs
from gprisk.study.commands.fitted import fit_keywords
from gprisk.study.config.columns import CORNER
from gprisk.study.config.joint_law import joint_law
from gprisk.study.config.study_file import StudyFile
from gprisk.study.tables.runs import Run
from gprisk.study.tables.table import plain_name

Warned = list[tuple[str, Caveat]]
"""Warnings, each with the name of its group."""


@dataclass(frozen=True)
class Group:
    """The result of one group of runs.

    `risk` and each of `specs` hold the figures of the JSON. If there are none, `fault` says why.
    """

    name: str
    used: int
    failed: int
    risk: dict[str, Any] | None = None
    specs: dict[str, dict[str, Any]] | None = None
    gate: float = 1.0  # as in `Assessment`
    fault: str | None = None


@dataclass(frozen=True)
class Groups:
    """The results of all the groups that the columns `by` name."""

    file: StudyFile
    by: Sequence[str]
    groups: list[Group]
    warnings: tuple[Caveat, ...]

    @property
    def gate(self) -> float:
        return max(group.gate for group in self.groups)

    @property
    def worst(self) -> Group:
        return max(self.groups, key=lambda group: group.risk["mean"] if group.risk else -1)

    def labels(self, group: Group) -> list[str]:
        """Return a group's label in each of the columns."""
        if len(self.by) == 1:
            return [group.name]
        return next(csv.reader([group.name], skipinitialspace=True))


@dataclass(frozen=True)
class Assessor:
    """Assesses groups of a study file's runs. Its methods add their warnings to `caveats`."""

    file: StudyFile
    inputs: Inputs
    corners: dict[str, dict[str, float | str]] | None
    samples: int | None
    seed: int
    device: str | None
    executor: Any
    keywords: dict[str, Any]  # those of `fit`

    def held_at(self, run: Run, names: Sequence[str]) -> Self:
        """Return the assessor of a group whose runs have the values of this one in these columns.

        Such an input is held at its value, and only the corners with such settings count. If none
        has them, the corners take them.
        """
        written = self.file.columns.written(run.inputs)
        held = {name: written[name] for name in names if name in self.inputs.names}
        shared = {name: written[name] for name in names if name not in held}
        every = (self.corners or {}).items()
        corners = {name: own for name, own in every if shared.items() <= own.items()}
        moved = {tuple((own | shared).items()): name for name, own in every}
        corners = corners or {name: dict(own) for own, name in moved.items()}
        return replace(self, inputs=self.inputs.with_laws(held), corners=corners or None)

    def together(self, groups: dict[str, list[Run]], caveats: Warned) -> list[Group]:
        """Assess groups of one size as a batch. One with failed runs must come by itself."""
        name, runs = next(iter(groups.items()))
        failed = sum(run.failed for run in runs)
        options = {"device": self.device, "seed": self.seed, **self.keywords}
        try:
            if len(runs) - failed < 3:
                raise InputError(
                    f"too few runs: {len(runs) - failed} usable, and a fit needs at least 3."
                )
            if failed:
                return [self._alone(name, runs, fit_runs(runs, None, **options)[0], caveats)]
            X, Y = (
                torch.stack(each) for each in zip(*map(as_tensors, groups.values()), strict=True)
            )
            model = fit(X, Y, executor=self.executor, **options)
        except InputError as error:
            if len(groups) > 1:  # the fault may be one group's, such as runs that are all censored
                return [x for each in groups.items() for x in self.together(dict([each]), caveats)]
            return [Group(name, len(runs) - failed, failed, fault=str(error)) for name in groups]
        found = self._groups(list(groups), len(runs), 0, self._risk(model, list(groups), caveats))
        for at in model.failed.nonzero()[:, 0].tolist():
            found[at] = Group(found[at].name, len(runs), 0, fault="its runs do not suit the trend.")
        for at, study in model.explained.items() if isinstance(model, PiecewiseProcess) else ():
            if study.values.isnan().any():  # it has wild runs, which count in its gate
                member, own = model.part(at), groups[found[at].name]
                member.run_names = [run.source for run in own]
                found[at] = self._alone(found[at].name, own, member, caveats)
        return found

    def _alone(self, name: str, runs: list[Run], model: Any, caveats: Warned) -> Group:
        risk, failed = self._risk(model, [name], caveats), sum(run.failed for run in runs)
        problem = RiskProblem.of(model, self.inputs, self.file.specs(), corners=self.corners)
        gate = Unexplained.of(problem, risk, Sampling(self.seed, samples=self.samples)).gate
        return replace(self._groups([name], len(runs) - failed, failed, risk)[0], gate=gate)

    def _risk(self, model: Any, names: list[str], caveats: Warned) -> RiskDistribution:
        options = {"samples": self.samples, "seed": self.seed, "executor": self.executor}
        with warnings.catch_warnings():  # they are issued at the end, under the groups' names
            warnings.simplefilter("ignore", ReliabilityWarning)
            specs = self.file.specs()
            risk = failure_risk(model, self.inputs, specs, corners=self.corners, **options)
        for name, own in zip(names, risk if risk.labels else [risk], strict=True):
            caveats += ((name, x) for x in own.warnings if x.code != "studies_not_fitted")
        return risk

    def _groups(
        self, names: list[str], used: int, failed: int, risk: RiskDistribution
    ) -> list[Group]:
        named = (spec.output for spec in each_spec(as_specs(self.file.specs())))
        outputs, per_spec = self.file.output_names, dict(zip(named, risk.per_spec, strict=True))
        figures = map(_figures, (risk, *(per_spec[name] for name in outputs)))
        return [
            Group(
                name,
                used,
                failed,
                joint,
                dict(zip(outputs, each, strict=True)),
                joint["interval"][1],
            )
            for name, joint, *each in zip(names, *figures, strict=True)
        ]


def assess_groups(
    file: StudyFile,
    runs: Sequence[Run],
    by: Sequence[str],
    *,
    samples: int | None,
    seed: int,
    device: str | None,
    executor: Any,
    progress: Progress | None,
) -> Groups:
    """Fit and assess each group of runs. A group that cannot be fitted spoils no other."""
    members: dict[str, list[Run]] = defaultdict(list)
    for run in runs:
        members[run.group].append(run)
    batches: dict[int, list[str]] = defaultdict(list)
    shared = _shared_columns(file, by)
    alone = [name for name, own in members.items() if shared or any(run.failed for run in own)]
    for name in filterfalse(set(alone).__contains__, members):
        batches[len(members[name])].append(name)
    inputs = joint_law(file)
    _check_independent(inputs, shared)
    keywords = fit_keywords(file, inputs)
    assessor = Assessor(file, inputs, file.corners, samples, seed, device, executor, keywords)
    found: dict[str, Group] = {}
    by_group: Warned = []
    for names in [*batches.values(), *([name] for name in alone)]:
        own = assessor.held_at(members[names[0]][0], shared) if shared else assessor
        for group in own.together({name: members[name] for name in names}, by_group):
            found[group.name] = group
        if progress is not None:
            progress(len(found), len(members))
    faults = [f'{", ".join(by)} "{x.name}": {x.fault}' for x in found.values() if x.fault]
    if len(faults) == len(found):
        raise InputError(
            f"{file.path}: no group can be fitted. {faults[0] if faults else 'Add runs.'}"
        )
    caveats = [*file.caveats(), *of_groups(by_group)]
    if faults:
        text = f"{len(faults)} of {len(found)} groups have no answer, such as {faults[0]}"
        caveats.append(Caveat("groups_not_fitted", text))
    return Groups(file, by, [found[name] for name in members], warn(caveats))


def _shared_columns(file: StudyFile, by: Sequence[str]) -> list[str]:
    """Return the settings and the discrete inputs that have one value in each group."""
    columns = file.columns
    shared = [name for name in map(columns.called, by) if name is not None]
    return shared + columns.settings * (columns.names_corners and CORNER in map(plain_name, by))


def _check_independent(inputs: Inputs, held: Sequence[str]) -> None:
    """Refuse to hold an input on whose value the laws of the others depend."""
    matrix = inputs.correlation
    for at, name in enumerate(inputs.names):
        if name in held and matrix is not None and matrix[at].count_nonzero() > 1:
            raise InputError(
                f"--by {name}: it is correlated with other inputs, so each group would need its "
                "own laws for them. Write a study for each value, with that input as a constant."
            )


def _figures(risk: RiskDistribution) -> Iterator[dict[str, Any]]:
    """Yield the JSON figures of each study of a batch."""
    columns = (
        torch.atleast_1d(torch.as_tensor(x, dtype=torch.float64)).tolist()
        for x in (risk.mean, risk.median, risk.std, *risk.interval(0.9))
    )
    for mean, median, std, *ends in zip(*columns, strict=True):
        yield {"mean": mean, "median": median, "std": std, "level": 0.9, "interval": ends}
