"""What the acquisition functions share: the model's outputs, and the pending points."""

from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from gprisk.acquisition.boundary import FailureBoundary
from gprisk.models.predictive.adapters import Lookaheads
from gprisk.numerics.linalg import concatenate
from gprisk.risk.events.combinations import as_specs
from gprisk.risk.events.event import FailureEvent
from gprisk.risk.events.joint import with_coupling


class LookaheadAcquisition(AcquisitionFunction):
    """An acquisition function of the model as it is now. Pending points come first in a batch."""

    X_pending: Tensor | None

    def __init__(self, model: Any, X_pending: Tensor | None) -> None:
        super().__init__(model)
        self._lookaheads = Lookaheads(model)
        self.set_X_pending(X_pending)

    def judges(self, specs: Any) -> FailureBoundary:
        """Return the `FailureBoundary` of these specs on the model's outputs."""
        names = getattr(self.model, "output_names", None)
        seen = self._lookaheads
        event = FailureEvent.of(as_specs(specs), names, len(seen.outputs), seen.lacking)
        return FailureBoundary.of(with_coupling(event, seen.coupled, seen.lacking).system, seen)

    def placed(self, X: Tensor) -> Tensor:
        """Return points on the model's device, in float64, and after its input transform."""
        return self.model.transform_inputs(X.to(self._lookaheads.device, torch.float64))

    def with_pending(self, X: Tensor) -> Tensor:
        """Return `b x (pending + q) x D` placed points, given `b x q x D` or `q x D`."""
        X = X if X.dim() > 2 else X[None]
        return self.placed(
            X if self.X_pending is None else concatenate([self.X_pending.to(X), X], -2)
        )
