"""A model, the laws of its inputs and the specs on its outputs, checked against each other."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from scipy import stats
from torch import Tensor

from gprisk.errors import InputError, way_out
from gprisk.inputs import Inputs
from gprisk.models.predictive.adapters import lacking_outputs, predictive_model
from gprisk.models.predictive.protocol import PredictiveModel
from gprisk.numerics.arguments import find_column
from gprisk.numerics.linalg import broadcast_shapes
from gprisk.risk.events.combinations import Specs, as_specs, each_spec, map_specs
from gprisk.risk.events.event import Event, FailureEvent, MissingEvent
from gprisk.risk.events.joint import with_coupling
from gprisk.risk.events.probability import SystemFailure

NOTHING = "(nothing)"
"""The name of a dummy input, which has the only law when all the model's inputs are held."""


@dataclass(frozen=True)
class RiskProblem:
    """What is to be integrated: the probability of `failure`, over the law of `inputs`."""

    model: PredictiveModel
    failure: SystemFailure
    inputs: Inputs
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
        """Check a user's arguments. The `held` inputs, by name or index, lose any law."""
        if not isinstance(inputs, Inputs) and (inputs or not held):
            inputs = Inputs(inputs)
        if noise not in (None, True, False):
            raise InputError(f"noise is {noise!r}. Say whether noise counts: True, False or None.")
        specs, with_laws = as_specs(specs), inputs.names if inputs else []
        model = predictive_model(model, noise, with_laws, inputs.sample if inputs else None)
        failure = _failure(model, specs)
        names = _model_inputs(model, with_laws, held)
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
        return cls(model, failure, inputs, columns, dict.fromkeys(fixed, 0.0))

    @property
    def event(self) -> FailureEvent:
        return self.failure.event

    @property
    def device(self) -> torch.device:
        return self.model.device

    @property
    def studies(self) -> torch.Size:
        """The shape of a result: that of the model's batch and of the limits together."""
        of_limits = [tuple(output.limits.limits.shape[:-1]) for output in self.failure.outputs]
        try:
            return broadcast_shapes(self.model.batch_shape, *of_limits)
        except ValueError:
            raise InputError(
                f"specs: limits of the shapes {of_limits} do not suit a batch of "
                f"{tuple(self.model.batch_shape)} studies. Give one limit, or one for each study."
            ) from None

    @property
    def width(self) -> int:
        """About how many numbers a sweep holds for each point."""
        limits = [output.limits.limits.shape[-1] for output in self.failure.outputs]
        # The outputs are predicted one after another, and then only their leaves are kept.
        each = 2 * max(self.model.components * max(limits), sum(limits))
        return max(len(self.inputs.names), self.studies.numel() * each)

    @property
    def varies(self) -> bool:
        """Whether any input has a law. If none has, a single point gives the exact integral."""
        return self.inputs.names != [NOTHING]

    @property
    def separable(self) -> bool:
        """Whether `part` can take some studies out of the batch."""
        own = self.model.batch_shape
        return not own or (own == self.studies and self.model.separable)

    def holding(self, *values: float) -> Self:
        """Return the problem in which the held inputs have these values."""
        return replace(self, held=dict(zip(self.held, values, strict=True)))

    def with_specs(self, specs: Specs) -> Self:
        """Return the problem with other specs."""
        return replace(self, failure=_failure(self.model, specs))

    def only(self, event: Event) -> Self:
        """Return the problem whose failure is another event on these leaves, or one of them."""
        return replace(self, failure=SystemFailure.of(self.model, self.event.only(event)))

    def with_all_rows(self) -> Self:
        """Return the problem of the event that was `deferred`."""
        return replace(
            self, failure=SystemFailure.of(self.model, self.event.deferred or self.event)
        )

    def part(self, studies: slice | int) -> Self:
        """Return the problem of some of the flattened batch, or of one study."""

        def cut(limit: Any) -> Any:
            return (
                limit.expand(self.studies).flatten()[studies] if torch.is_tensor(limit) else limit
            )

        specs = map_specs(
            lambda x: replace(x, lower=cut(x.lower), upper=cut(x.upper)), self.event.specs
        )
        model = self.model.part(studies) if self.model.batch_shape else self.model
        return replace(self, model=model).with_specs(specs)

    def runs_of(self, name: str) -> Tensor | None:
        """Return the values of an input at the runs of one study, if the model has runs."""
        names = [[*self.inputs.names, *self.held][column] for column in self.columns]
        runs = self.model.runs
        return None if runs is None else runs.X[:, find_column("input", name, names, len(names))]

    def failing_runs(self) -> Tensor | None:
        """Return whether each run fails, `n x studies`, if the model has runs."""
        if self.model.runs is None:
            return None
        added = [None] * (len(self.studies) - len(self.model.batch_shape))
        return self.event.system.fails(self.model.runs.judged.movedim(-2, 0)[:, *added])

    def lacking(self, *meanings: str) -> list[int]:
        """Return the outputs that some run lacks, and whose spec has one of these as `missing`."""
        if self.model.runs is None:
            return []
        leaves = (leaf for leaf in self.event.parts if not isinstance(leaf, MissingEvent))
        meant = {x.output for x in leaves if any(spec.missing in meanings for spec in x.specs)}
        return sorted(meant & lacking_outputs(self.model.runs.gaps).keys())

    def check_single(self, what: str) -> None:
        """Refuse a batch of studies. `what` names the analysis in the message."""
        if self.studies:
            raise InputError(
                f"{what}: this is for one study, not a batch. Fit one alone, and give plain limits."
            )

    def check_independent(self, what: str) -> None:
        """Refuse correlated inputs. `what` names the analysis in the message."""
        if self.inputs.correlation is not None:
            raise InputError(
                f"{what}: the inputs are correlated, so one cannot vary or be perturbed on its "
                "own, and the indices have no single meaning. The yield's gradient holds under "
                "dependence: see gprisk.yield_gradient, or `gprisk assess --report`."
            )

    def model_points(self, sample: Tensor) -> Tensor:
        """Return points for the model: `in_model_order`, and then its input transform."""
        return self.model.transform_inputs(self.in_model_order(sample))

    def in_model_order(self, sample: Tensor) -> Tensor:
        """Shift points in the order of `inputs`, add held values, and order them for the model."""
        if self.shift is not None:
            sample = sample + self.shift
        if self.held:
            values = [torch.full_like(sample[..., :1], value) for value in self.held.values()]
            sample = torch.cat([sample, *values], -1)
        return (
            sample if self.columns == list(range(sample.shape[-1])) else sample[..., self.columns]
        )


def _failure(model: PredictiveModel, specs: Specs) -> SystemFailure:
    lacking = {} if model.runs is None else lacking_outputs(model.runs.gaps)
    event = FailureEvent.of(specs, model.output_names, model.output_count, lacking)
    is_one_study = not any(torch.is_tensor(x) for spec in each_spec(specs) for x in spec.limits())
    event = with_coupling(event, model.coupled, lacking) if is_one_study else event
    return SystemFailure.of(model, event)


def _model_inputs(model: PredictiveModel, names: list[str], held: Sequence[Any]) -> list[str]:
    """Return the names of the model's inputs. A model that has none takes those of the laws."""
    if model.input_names is not None:
        return list(model.input_names)
    count = model.input_count
    if not names and len(held) == count == 1:
        return [str(held[0])]
    if len(names) != count:
        raise InputError(
            f"inputs has {len(names)} laws, and the model has {count} inputs. "
            "Give one law for each column of X, in the same order, or give input_names to fit."
        )
    return names
