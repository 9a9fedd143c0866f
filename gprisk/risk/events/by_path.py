"""Judging points under each of many posterior paths (Oger et al. 2015, Appendix A.2)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, cast

import torch
from torch import Tensor

from gprisk.models.core.field import Field
from gprisk.models.paths import LatentPaths
from gprisk.risk.events.probability import FailureProbability, OutputFailure, SystemFailure

DECIDED = 1e-6
"""A point whose M is this near to 0 or 1 counts as M under every path, which keeps the mean."""


class PathFailures(NamedTuple):
    """Failure probabilities, `paths x rows x k`, of the k points at the positions `at`."""

    at: Tensor
    fails: Tensor


@dataclass(frozen=True)
class PathFailure:
    """Evaluates paths only at the points that the pointwise judge leaves undecided."""

    judge: SystemFailure
    paths: Sequence[LatentPaths]  # of each output that is judged
    count: int

    @classmethod
    def of(cls, field: Field, judge: SystemFailure, count: int, seed: int) -> Self:
        paths = [LatentPaths(field, output.sets.output, count, seed) for output in judge.outputs]
        return cls(judge, paths, count)

    def screened_by(self, judge: SystemFailure) -> Self:
        """Return the same paths under the same judge, with other screening."""
        return replace(self, judge=judge)

    def everywhere(self, points: Tensor) -> Tensor:
        """Return whether any spec fails, under each path and at each point, `paths x m`."""
        judged, verdicts = self(points)
        fails = judged.probability[0].repeat(self.count, 1)
        for at, rows in verdicts:
            fails.index_copy_(1, at, rows[:, 0])
        return fails

    def __call__(self, points: Tensor) -> tuple[FailureProbability, Iterator[PathFailures]]:
        """Return M at every point, and the verdicts at the undecided ones, a tile at a time."""
        parts = [output(points) for output in self.judge.outputs]
        doubts = torch.stack([((p > DECIDED) & (p < 1 - DECIDED)).any(0) for p, *_ in parts])

        def verdicts() -> Iterator[PathFailures]:
            undecided = doubts.any(0).nonzero()[:, 0]
            for at in (
                undecided.split(min(paths.tile for paths in self.paths)) if len(undecided) else ()
            ):
                outputs = cast(Sequence[OutputFailure], self.judge.outputs)
                each = zip(outputs, self.paths, parts, doubts[:, at], strict=True)
                rows = [
                    self._rows(output, paths, points[at], part.probability[:, at], doubt)
                    for output, paths, part, doubt in each
                ]
                yield PathFailures(at, self.judge.rows(rows))

        return self.judge.combine(parts), verdicts()

    def _rows(
        self,
        output: OutputFailure,
        paths: LatentPaths,
        points: Tensor,
        known: Tensor,
        doubt: Tensor,
    ) -> Tensor:
        if len(self.paths) == 1:
            return path_failures(output, paths, points)
        at = doubt.nonzero()[:, 0]
        rows = known.repeat(self.count, 1, 1)
        return (
            rows.index_copy_(-1, at, path_failures(output, paths, points[at])) if len(at) else rows
        )


def path_failures(output: OutputFailure, paths: LatentPaths, points: Tensor) -> Tensor:
    """Return whether each path fails at each point, `paths x rows x m`; with noise, its chance."""
    limits = output.limits[0].expand(output.noise.shape[-1], -1)[paths.draws]
    gap = paths(points)[:, None] - limits[..., None]
    if not output.is_noisy:
        return output.sets.indicator(gap.gt_(0))
    std = paths.scales * output.noise[0, paths.draws].sqrt()
    above = gap.mul_((-(0.5**0.5) / std.clamp_min(1e-150))[:, None, None]).erfc_().mul_(0.5)
    return output.sets.indicator(above).clamp_(0, 1)
