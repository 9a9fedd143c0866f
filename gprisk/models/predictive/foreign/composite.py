"""Models that are made of others, which take the same inputs; and a list of outputs as one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from gprisk.caveats import Caveat
from gprisk.errors import InputError
from gprisk.models.predictive.mapped import Mapped, MappedExceedance
from gprisk.models.predictive.plain import PlainModel
from gprisk.models.predictive.protocol import (
    Exceedance,
    ExceedancePaths,
    Limits,
    PredictiveModel,
    Runs,
    ValuePaths,
    lacks_covariance,
)


class Composite(PlainModel):
    """What a model has from its `members`. Each of those applies its own input transform."""

    def __init__(self, members: Sequence[PredictiveModel]) -> None:
        self.members = members
        for member in members:
            check_member(member)
        self.lacks_covariance = any(map(lacks_covariance, members))
        self.device = agreed("devices", [x.device for x in members], "Move them to one.")
        way_out = "Fit them to the same columns, in the order of `inputs`."
        self.input_count = agreed("numbers of inputs", [x.input_count for x in members], way_out)
        named = [tuple(x.input_names) for x in members if x.input_names is not None]
        self.input_names = agreed("inputs", named, way_out) if named else None
        if coded := [dict(x.categories) for x in members if x.categories]:
            self.categories = agreed("categories", coded, way_out)
        self.path_budget = min((x.path_budget for x in members if x.path_budget), default=None)

    def shared_runs(self) -> list[Runs] | None:
        """Return each member's runs, if they are all at the same points."""
        each = [x.runs for x in self.members if x.runs is not None]
        is_shared = len(each) == len(self.members) and all(
            torch.equal(x.X, each[0].X) for x in each
        )
        return each if is_shared else None

    def correlations_of(self, member: PredictiveModel, points: Tensor) -> Tensor | None:
        return member.error_correlations(member.transform_inputs(points))

    def caveats(self, points: Tensor) -> Iterator[Caveat]:
        """Yield the members' warnings. The interval is of sampling alone only if it is for all."""
        each = [list(member.caveats(points)) for member in self.members]
        is_sure = all(any(x.code == "sampling_only" for x in own) for own in each)
        yield from (x for own in each for x in own if is_sure or x.code != "sampling_only")


def check_member(member: PredictiveModel) -> None:
    if member.batch_shape or (member.runs is not None and member.runs.gaps.any()):
        raise InputError(
            "model: a member is a batch of studies, or has runs without a value. Give that "
            "model by itself."
        )


def agreed(what: str, values: Sequence[Any], way_out: str) -> Any:
    """Return the value that all the members have."""
    for other in (value for value in values if value != values[0]):
        raise InputError(
            f"model: its members have different {what}, {values[0]} and {other}. {way_out}"
        )
    return values[0]


@dataclass(frozen=True)
class MemberExceedance(MappedExceedance):
    """The `Exceedance` of an output of the member at `place`, at points in the user's units."""

    place: int

    @classmethod
    def of(cls, member: PredictiveModel, place: int, output: int, limits: Limits) -> Self:
        return cls(member.exceedance(output, limits), member.transform_inputs, place)

    def paths(self, count: int, seed: int) -> ExceedancePaths | None:
        return super().paths(count, member_seed(seed, self.place))

    def given_paths(self, count: int, seed: int) -> None:
        return None


def member_seed(seed: int, place: int) -> int:
    """Return the seed of one member's paths, so that those of two members are independent."""
    return (seed + place * 0x9E3779B97F4A7C15) % 2**63


class OutputList(Composite):
    """A model whose outputs are those of its members in turn, as in BoTorch's `ModelList`.

    `chosen` may keep only some of them.
    """

    def __init__(self, members: Sequence[PredictiveModel], chosen: Sequence[int] = ()) -> None:
        super().__init__(members)
        outputs = [(at, own) for at, x in enumerate(members) for own in range(x.output_count)]
        self.chosen = kept = list(chosen or range(len(outputs)))
        self.outputs, self.output_count = [outputs[at] for at in kept], len(kept)
        self.components = max(x.components for x in members)
        names = [name for x in members for name in x.output_names or ()]
        if len(set(names)) == len(outputs):
            self.output_names = tuple(names[at] for at in kept)
        if (runs := self.shared_runs()) is not None:
            self.runs = Runs(runs[0].X, torch.cat([x.Y for x in runs], -1)[:, kept])
        if any(x.coupling.numel() for x in members):
            each = zip(*map(coupling_of, members), strict=True)
            whole = torch.stack([torch.block_diag(*blocks) for blocks in each])
            self.coupling = whole[:, kept][:, :, kept]

    def error_correlations(self, points: Tensor) -> Tensor:
        apart = (points[0, :, None] == points[0]).all(-1).double()
        each = ((x, self.correlations_of(x, points)) for x in self.members)
        found = [apart.expand(x.output_count, -1, -1) if own is None else own for x, own in each]
        return torch.cat(found)[self.chosen]

    def exceedance(self, output: int, limits: Limits) -> Exceedance:
        place, own = self.outputs[output]
        return MemberExceedance.of(self.members[place], place, own, limits)

    def value_paths(
        self, output: int, count: int, seed: int, *, noisy: bool = False, near: float | None = None
    ) -> ValuePaths:
        place, own = self.outputs[output]
        member, seed = self.members[place], member_seed(seed, place)
        paths = member.value_paths(own, count, seed, noisy=noisy, near=near)
        return Mapped(paths, member.transform_inputs)


def coupling_of(member: PredictiveModel) -> Tensor:
    """Return a member's `coupling`, with identity matrices if its outputs are independent."""
    alone = torch.eye(member.output_count, dtype=torch.float64, device=member.device)
    return member.coupling if member.coupling.numel() else alone.expand(2, -1, -1)
