"""The paths as BoTorch's pathwise sampling asks for them, for Thompson sampling."""

from typing import Any

import torch
from botorch.sampling.pathwise import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Tensor

from gprisk.models.paths.sampling import sample_paths
from gprisk.models.process.model import StudentProcess


class StudentPaths(SamplePath):
    """Maps `batch x q x D` to `batch x q`, where `batch` broadcasts with `sample_shape`.

    With several outputs, the last axis of `batch` is theirs.
    """

    def __init__(self, model: StudentProcess, sample_shape: torch.Size) -> None:
        super().__init__()
        self.sample_shape = torch.Size(sample_shape)
        seed = int(torch.randint(2**62, ()))  # BoTorch seeds its paths through the global generator
        count = self.sample_shape.numel()
        self.outputs = [
            sample_paths(model, count, output=at, seed=seed) for at in range(model.num_outputs)
        ]

    def forward(self, X: Tensor) -> Tensor:
        if len(self.outputs) == 1:
            return self._paired(self.outputs[0](X))
        each = X.expand(*X.shape[:-3], len(self.outputs), -1, -1).unbind(-3)
        values = [self._paired(paths(x)) for paths, x in zip(self.outputs, each, strict=True)]
        return torch.stack(values, -2)

    def _paired(self, values: Tensor) -> Tensor:
        """Pick, from `count x batch x q`, the pairs that broadcasting makes of paths and batch."""
        path, member = (
            torch.arange(shape.numel(), device=values.device).view(shape)
            for shape in (self.sample_shape, values.shape[1:-1])
        )
        flat = values.reshape(-1, values.shape[-1])
        return flat[(path * member.numel() + member)[None]][0]

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Do nothing: the draws of the hyperparameters are already mixed among the paths."""


@DrawMatheronPaths.register(StudentProcess)
def _draw(model: StudentProcess, *, sample_shape: torch.Size, **_: Any) -> StudentPaths:
    return StudentPaths(model, sample_shape)
