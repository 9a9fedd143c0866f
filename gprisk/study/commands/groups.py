"""`gprisk assess --by`: one study for each group in a table. Those of one size are a batch."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from gprisk.caveats import Caveat, warn
from gprisk.errors import InputError
from gprisk.models import fit
from gprisk.risk import RiskDistribution, failure_risk
from gprisk.risk.sampling.sweep import Progress
from gprisk.study.commands.fitted import fit_keywords
from gprisk.study.config.joint_law import joint_law
from gprisk.study.config.study_file import StudyFile
from gprisk.study.tables.runs import Run, failed_runs_caveats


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
    fault: str | None = None


@dataclass(frozen=True)
class Groups:
    """The results of all the groups that the column `by` names."""

    file: StudyFile
    by: str
    groups: list[Group]
    warnings: tuple[Caveat, ...]

    @property
    def worst(self) -> Group:
        return max(self.groups, key=lambda group: group.risk["mean"] if group.risk else -1)


def assess_groups(
    file: StudyFile,
    runs: Sequence[Run],
    by: str,
    *,
    samples: int | None,
    seed: int,
    device: str | None,
    executor: Any,
    progress: Progress | None,
) -> Groups:
    """Fit and assess each group of runs. A group that cannot be fitted spoils no other."""
    good: dict[str, list[Run]] = {run.group: [] for run in runs}
    failed, by_size = dict.fromkeys(good, 0), defaultdict(list)
    for run in runs:
        failed[run.group] += run.failed
        good[run.group] += [] if run.failed else [run]
    for name, members in good.items():
        by_size[len(members)].append(name)
    inputs, specs = joint_law(file), file.specs()
    found: dict[str, Group] = {}
    caveats = [*file.caveats(), *failed_runs_caveats(runs, None)]
    for size, names in by_size.items():
        X, Y = (
            torch.tensor(
                [[getattr(run, part) for run in good[name]] for name in names], dtype=torch.float64
            )
            for part in ("inputs", "outputs")
        )
        try:
            if size < 3:
                raise InputError(f"too few runs: {size} usable, and a fit needs at least 3.")
            model = fit(X, Y, device=device, seed=seed, executor=executor, **fit_keywords(file))
        except InputError as error:
            found |= {name: Group(name, size, failed[name], fault=str(error)) for name in names}
            continue
        risk = failure_risk(model, inputs, specs, samples=samples, seed=seed, executor=executor)
        caveats += risk.warnings
        figures = zip(
            names, model.failed.tolist(), *map(_figures, (risk, *risk.per_spec)), strict=True
        )
        for name, unfit, joint, *each in figures:
            per_spec = dict(zip(file.output_names, each, strict=True))
            found[name] = Group(name, size, failed[name], joint, per_spec)
            if unfit:
                found[name] = Group(
                    name, size, failed[name], fault="its runs do not suit the trend."
                )
        if progress is not None:
            progress(len(found), len(good))
    faults = [f'{by} "{group.name}": {group.fault}' for group in found.values() if group.fault]
    if len(faults) == len(found):
        raise InputError(
            f"{file.path}: no group can be fitted. {faults[0] if faults else 'Add runs.'}"
        )
    if faults:
        text = f"{len(faults)} of {len(found)} groups have no answer, such as {faults[0]}"
        caveats.append(Caveat("groups_not_fitted", text))
    return Groups(file, by, [found[name] for name in good], warn(caveats))


def _figures(risk: RiskDistribution) -> Iterator[dict[str, Any]]:
    """Yield the JSON figures of each study of a batch."""
    columns = (x.tolist() for x in (risk.mean, risk.median, risk.std, *risk.interval(0.9)))
    for mean, median, std, *ends in zip(*columns, strict=True):
        yield {"mean": mean, "median": median, "std": std, "level": 0.9, "interval": ends}
