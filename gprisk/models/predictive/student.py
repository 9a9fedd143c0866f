"""The `PredictiveModel` of a Student process."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from gprisk.caveats import Caveat
from gprisk.models.core.trends import runs_for_variance
from gprisk.models.joint.coupling import coupled_outputs
from gprisk.models.joint.sharing import MANY
from gprisk.models.local.process import LocalProcess, SurfaceProcess
from gprisk.models.paths.coupled import Donors
from gprisk.models.paths.drawing import path_budget
from gprisk.models.paths.sampling import single_fields
from gprisk.models.predictive.exceedances.field import FieldExceedance, InflatedPaths
from gprisk.models.predictive.exceedances.inflation import LooInflation
from gprisk.models.predictive.exceedances.joint import (
    JointExceedance,
    Members,
    OutputMembers,
    limits_of,
)
from gprisk.models.predictive.exceedances.shared import SharedMembers, suits_sharing
from gprisk.models.predictive.protocol import Bound, Exceedance, Limits, Runs, ValuePaths
from gprisk.models.process.batches import can_be_cut, cut
from gprisk.models.process.kernels import RadialKernel
from gprisk.models.process.model import StudentProcess
from gprisk.models.process.training import blind_terms
from gprisk.models.scatter.logarithms import LogInputs
from gprisk.numerics.spread import mean_and_std

MOST_VALUES, ROUNDING = 2**22, 1e-14


@dataclass(frozen=True)
class StudentModel:
    """The `PredictiveModel` of a `StudentProcess`. `counts_noise` lets noise fail a part."""

    process: StudentProcess
    counts_noise: bool
    is_exact = False

    @property
    def input_names(self) -> Sequence[str] | None:
        return self.process.input_names

    @property
    def output_names(self) -> Sequence[str] | None:
        return self.process.output_names

    @property
    def categories(self) -> Mapping[int, Sequence[str] | None]:
        return {each.column: each.labels for each in self.process.categories.each}

    @property
    def input_count(self) -> int:
        return self.process.train_X.shape[-1]

    @property
    def set_aside(self) -> Collection[int]:
        return inputs_set_aside(self.process)

    @property
    def output_count(self) -> int:
        return self.process.num_outputs

    @property
    def device(self) -> torch.device:
        return self.process.train_X.device

    @property
    def components(self) -> int:
        return self.process.draw_weights.shape[-1]

    @property
    def runs(self) -> Runs:
        return Runs(self.process.train_X, self.process.train_Y, unsteered=self.process.unsteered)

    @property
    def batch_shape(self) -> torch.Size:
        return self.process.batch_shape

    @property
    def failed(self) -> np.ndarray:
        return self.process.failed.cpu().numpy()

    @property
    def apart(self) -> np.ndarray:
        is_coupled = coupled_outputs(self.process.coupling).any(-1).cpu().numpy()
        return is_coupled & (self.separable or not self.batch_shape)

    @property
    def coupled(self) -> Collection[int]:
        if self.batch_shape:
            return ()
        return set(coupled_outputs(self.process.coupling).nonzero()[:, 0].tolist())

    @property
    def coupling(self) -> Tensor:
        return self.process.coupling

    @torch.no_grad()
    def error_correlations(self, points: Tensor) -> Tensor:
        """Take those of the smooth fit, averaged over the draws and over any batch of studies."""
        field = self.process.field()
        count = max(MOST_VALUES // (field.kriging.residual.numel() * points.shape[1]), 1)
        joint = field.joint(points[:count, *[None] * len(field.studies)])
        matrices = joint.scale_matrix / field.variance[..., None, None]
        matrices = matrices + ROUNDING * (points[0, :, None] == points[0]).all(-1)
        stds = matrices.diagonal(dim1=-2, dim2=-1).clamp_min(ROUNDING).sqrt()
        each = (matrices / (stds[..., None] * stds[..., None, :])).nan_to_num(1).clamp(-1, 1)
        return (each * field.weights[..., None, None]).sum(-3).flatten(0, -4).mean(0)

    def any_passed(self, bounds: Sequence[Bound]) -> Exceedance:
        by_output: dict[int, list[Bound]] = {}
        for bound in bounds:
            by_output.setdefault(bound.output, []).append(bound)
        members: list[Members] = []
        if len(by_output) > MANY:
            process, outputs = self._sharing()
            if shared := [bound for at in outputs for bound in by_output.pop(at, ())]:
                members.append(SharedMembers(shared, process, self.counts_noise))
        for output, own in by_output.items():
            limits = limits_of(own, self.device)
            exceedance = self.exceedance(output, limits)
            members.append(OutputMembers(own, exceedance, limits.tie_is_above[:, None]))
        return JointExceedance(members, self.process.coupling, self.exceedance, self._donors)

    def _donors(self, count: int, seed: int) -> Donors:
        return Donors(single_fields(self.process), self.process.coupling[0], count, seed)

    def _sharing(self) -> tuple[StudentProcess, Sequence[int]]:
        """Return a process that suits `SharedMembers`, and the outputs that it predicts."""
        return self.process, range(self.output_count) if suits_sharing(self.process) else ()

    @property
    def separable(self) -> bool:
        return can_be_cut(self.process)

    @property
    def path_budget(self) -> int | None:
        return path_budget(self.process.field())

    def transform_inputs(self, points: Tensor) -> Tensor:
        return self.process.transform_inputs(points)

    def exceedance(self, output: int, limits: Limits) -> Exceedance:
        return FieldExceedance(self.process, output, limits, self.counts_noise, self.label(output))

    def absence(self, outputs: tuple[int, ...], limits: Limits) -> Exceedance:
        raise AssertionError("Every run of a smooth model has every value.")

    def label(self, output: int) -> str:
        """Return the words for an output in a warning."""
        if self.output_names is not None:
            return f'output "{self.output_names[output]}"'
        return "the output" if self.output_count == 1 else f"output {output}"

    def value_paths(
        self, output: int, count: int, seed: int, *, noisy: bool = False, near: float | None = None
    ) -> ValuePaths:
        paths = checked_paths(self.process, output, count, seed, near)
        return paths.with_noise if noisy and self.counts_noise else paths.in_units

    def part(self, studies: slice | int) -> "StudentModel":
        return replace(self, process=cut(self.process, studies))

    def caveats(self, points: Tensor) -> Iterator[Caveat]:
        (runs, inputs), terms = self.runs.X.shape[-2:], self.process.trend.size
        varying = int((mean_and_std(self.runs.X)[1] > 0).sum(-1).max())
        varying = min(varying, inputs - len(self.set_aside))
        if runs < max(runs_for_variance(terms), varying + 2):
            yield Caveat(
                "too_few_runs",
                f"There are too few runs to tell: {runs} for {varying} "
                f"{'input' if varying == 1 else 'inputs'}. Aim for "
                f"{max(10 * varying, 2 * terms, 20)}.",
            )
        names = self.input_names or [f"input {at}" for at in range(inputs)]
        # Runs that were added after the fit may have shown what the design could not.
        blind = self.process.blind and blind_terms(self.process)
        if blind and blind.matter_at(self.transform_inputs(points)):
            yield Caveat("poor_design", blind.advice(names))


def inputs_set_aside(process: SurfaceProcess) -> set[int]:
    """Return the inputs that no part of a process depends on."""
    process = process.pilot if isinstance(process, LocalProcess) else process
    kernel, transform = process.covar_module, getattr(process, "input_transform", None)
    used = kernel.used_columns() if isinstance(kernel, RadialKernel) else None
    has_own_form = process.trend.function is not None or not isinstance(transform, LogInputs | None)
    if used is None or has_own_form or process.blind is not None:
        return set()
    return set(range(process.train_X.shape[-1])) - {*used.tolist(), *process.trend.columns.tolist()}


def checked_paths(
    process: SurfaceProcess, output: int, count: int, seed: int, near: float | None, name: str = ""
) -> InflatedPaths:
    """Return paths of one output, inflated as `LooInflation` finds `near` a value."""
    field, y = process.field(), process.train_Y[..., output]
    limits = None if near is None else y.new_tensor([near])
    inflation = LooInflation.of(field.take(output), y, limits, process.failed)
    return InflatedPaths(field, output, count, seed, name, inflation.widening.item())
