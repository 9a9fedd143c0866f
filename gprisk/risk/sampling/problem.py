"""A model, the laws of its inputs and the specs on its outputs, checked against each other."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from scipy import stats
from torch import Tensor

from gprisk.errors import InputError, way_out
from gprisk.inputs import Inputs
from gprisk.models import StudentProcess
from gprisk.numerics.arguments import find_column
from gprisk.numerics.linalg import broadcast_shapes
from gprisk.risk.events.exact import ExactFunction
from gprisk.risk.events.limits import OutputLimits, failure_sets
from gprisk.risk.events.responses import ExactResponse, Response, Surrogate
from gprisk.risk.events.spec import Spec, as_specs

NOTHING = "(nothing)"
"""Stands in as the only input with a law, when all of the model's are held."""


@dataclass(frozen=True)
class RiskProblem:
    response: Response
    inputs: Inputs
    specs: tuple[Spec, ...]
    columns: list[int]  # where each of the model's inputs stands in `inputs`, and then in `held`
    held: dict[str, float] = field(default_factory=dict)  # inputs that have a value, not a law
    shift: Tensor | None = None  # added to each point of `inputs`

    @classmethod
    def of(
        cls,
        model: Any,
        inputs: Any,
        specs: Any,
        noise: bool | None = None,
        held: Sequence[Any] = (),
    ) -> Self:
        """The `held` inputs, by name or index, lose any law that they have: see `holding`."""
        if not isinstance(inputs, Inputs) and (inputs or not held):
            inputs = Inputs(inputs)
        if noise not in (None, True, False):
            raise InputError(f"noise is {noise!r}. Say whether noise counts: True, False or None.")
        specs = as_specs(specs)
        response = _response(model, inputs, specs, noise)
        names = _model_inputs(response.model, inputs.names if inputs else [], held)
        fixed = [names[find_column("along", key, names, len(names))] for key in held]
        if fixed:
            inputs = (inputs and inputs.without(fixed)) or Inputs({NOTHING: stats.uniform()})
        places = inputs.names + fixed
        for name in names:
            if name not in places:
                raise InputError(
                    f'inputs has no law for the model\'s "{name}". {way_out(name, places)}'
                )
        columns = [places.index(name) for name in names]
        return cls(response, inputs, specs, columns, dict.fromkeys(fixed, 0.0))

    @property
    def model(self) -> Any:
        return self.response.model

    @property
    def sets(self) -> Sequence[OutputLimits]:
        return self.response.sets

    @property
    def device(self) -> torch.device:
        return self.sets[0].limits.device

    @property
    def studies(self) -> torch.Size:
        """The shape of a result: that of the model's batch and of the limits together."""
        shapes = [self.model.batch_shape, *(each.limits.shape[:-1] for each in self.sets)]
        try:
            return broadcast_shapes(*shapes)
        except ValueError:
            raise InputError(
                f"specs: limits of the shapes {[tuple(shape) for shape in shapes[1:]]} do not suit "
                f"a batch of {tuple(shapes[0])} studies. Give one limit, or one for each study."
            ) from None

    @property
    def width(self) -> int:
        """About how many numbers a sweep holds for each point."""
        limits = sum(each.limits.shape[-1] for each in self.sets)
        return max(len(self.inputs.names), 2 * self.studies.numel() * self.response.draws * limits)

    @property
    def varies(self) -> bool:
        """Whether any input has a law. If none has, one point says all."""
        return self.inputs.names != [NOTHING]

    def holding(self, *values: float) -> Self:
        """Return the setting in which the held inputs have these values."""
        return replace(self, held=dict(zip(self.held, values, strict=True)))

    def runs_of(self, name: str) -> Tensor:
        """Return the runs' values of an input."""
        names = [[*self.inputs.names, *self.held][column] for column in self.columns]
        return self.model.train_X[:, find_column("input", name, names, len(names))]

    def check_single(self, what: str) -> None:
        if self.studies:
            raise InputError(
                f"{what}: this is for one study, not a batch. Fit one alone, and give plain limits."
            )

    def check_independent(self, what: str) -> None:
        if self.inputs.correlation is not None:
            raise InputError(
                f"{what}: the inputs are correlated, so one cannot vary or be perturbed on its "
                "own, and the indices have no single meaning. The yield's gradient holds under "
                "dependence: see gprisk.yield_gradient, or `gprisk assess --report`."
            )

    def arranged(self, sample: Tensor) -> Tensor:
        """Turn points in the order of `inputs` into points for the model."""
        return self.model.transform_inputs(self.in_model_order(sample))

    def in_model_order(self, sample: Tensor) -> Tensor:
        if self.shift is not None:
            sample = sample + self.shift
        if self.held:
            values = [torch.full_like(sample[..., :1], value) for value in self.held.values()]
            sample = torch.cat([sample, *values], -1)
        return (
            sample if self.columns == list(range(sample.shape[-1])) else sample[..., self.columns]
        )


def _response(
    model: Any, inputs: Inputs | None, specs: Sequence[Spec], noise: bool | None
) -> Response:
    if isinstance(model, StudentProcess):
        names, device = model.output_names, model.train_X.device
        sets = failure_sets(specs, names, model.num_outputs, device)
        return Surrogate(model, sets, model.likelihood.kind == "fitted" if noise is None else noise)
    if not callable(model) or isinstance(model, torch.nn.Module) or not inputs:
        raise InputError(
            f"model is a {type(model).__name__}. Give the result of gprisk.fit, or a cheap "
            "function of an array with a column for each of `inputs`."
        )
    exact = ExactFunction(model, inputs)
    cpu = torch.device("cpu")
    return ExactResponse(exact, failure_sets(specs, exact.output_names, exact.num_outputs, cpu))


def _model_inputs(model: Any, names: list[str], held: Sequence[Any]) -> list[str]:
    """Return the names of the model's inputs. A model that has none takes those of the laws."""
    if model.input_names is not None:
        return list(model.input_names)
    count = model.train_X.shape[-1]
    if not names and len(held) == count == 1:
        return [str(held[0])]
    if len(names) != count:
        raise InputError(
            f"inputs has {len(names)} laws, and the model has {count} inputs. "
            "Give one law for each column of X, in the same order, or give input_names to fit."
        )
    return names
