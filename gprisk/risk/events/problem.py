"""A model, the laws of its inputs and the specs on its outputs, checked against each other."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.inputs import Inputs
from gprisk.inputs.corners import Corners
from gprisk.labels import Labels
from gprisk.models.predictive.adapters import lacking_outputs, predictive_model
from gprisk.models.predictive.foreign.calling import Places
from gprisk.models.predictive.protocol import PredictiveModel
from gprisk.numerics.arguments import find_column
from gprisk.numerics.linalg import broadcast_shapes, concatenate
from gprisk.risk.events.combinations import Specs, as_specs, each_spec, map_specs
from gprisk.risk.events.corners import Corner, corners_of
from gprisk.risk.events.dependence import Errors
from gprisk.risk.events.event import Event, FailureEvent, MissingEvent
from gprisk.risk.events.joint import with_coupling
from gprisk.risk.events.matching import check_settings, columns_among, model_inputs, recodings
from gprisk.risk.events.probability import SystemFailure

TRIAL_PARTS = 32

NOTHING = "(nothing)"
"""The name of a dummy constant, which is the only input left when all the model's are held."""


@dataclass(frozen=True)
class RiskProblem:
    """What is to be integrated: the probability of `failure`, over the law of `inputs`."""

    model: PredictiveModel
    failure: SystemFailure
    inputs: Inputs
    columns: list[int]  # where each of the model's inputs stands among the `places`
    held: dict[str, float] = field(default_factory=dict)  # inputs that have a value, not a law
    shift: Tensor | None = None  # added to each point of `inputs`
    settings: Corners | None = None
    corners: tuple[Corner, ...] = ()  # those of the `settings` that count, as the model sees them
    labels: Labels = field(default_factory=Labels)  # of all the `places` that are text
    codes: dict[int, Tensor] = field(default_factory=dict)  # see `recodings`
    given: Inputs | None = None  # the inputs before the held ones lost their laws

    @classmethod
    def of(
        cls,
        model: Any,
        inputs: Any,
        specs: Any,
        noise: bool | None = None,
        held: Sequence[Any] = (),
        corners: Any = None,
    ) -> Self:
        """Check a user's arguments. The `held` inputs, by name or index, lose any law."""
        if not isinstance(inputs, Inputs) and (inputs or not held):
            inputs = Inputs(inputs)
        if noise not in (None, True, False):
            raise InputError(f"noise is {noise!r}. Say whether noise counts: True, False or None.")
        specs, roles = as_specs(specs), inputs.roles if inputs else {}
        settings = Corners.of(corners, [*roles, *held])
        values = settings.by_setting if settings else {}
        labels = Labels(
            {**(inputs.labels if inputs else {}), **(settings.labels if settings else {})}
        )
        sample = partial(_with_settings, inputs, settings) if inputs else None
        model = predictive_model(model, noise, Places([*roles, *values], labels, sample))
        failure = _failure(model, specs, ())
        names = model_inputs(model, roles, list(values), held)
        check_settings(names, values)
        fixed = [names[find_column("along", key, names, len(names))] for key in held]
        given = inputs or None
        if fixed:
            inputs = (inputs and inputs.without(fixed)) or Inputs({NOTHING: 0.0})
        columns = columns_among(names, [*inputs.names, *fixed, *values])
        problem = cls(
            *(model, failure, inputs, columns, dict.fromkeys(fixed, 0.0)),
            settings=settings,
            labels=labels,
            codes=recodings(model, names, labels),
            given=given,
        )
        if settings is None:
            return problem
        placed = corners_of(settings.names, model.transform_inputs(problem.trial_points()), model)
        return replace(problem, corners=placed).with_specs(specs)

    @property
    def places(self) -> list[str]:
        """The inputs that have a law, then those that are held, and then the corners' settings."""
        return [*self.inputs.names, *self.held, *(self.settings.settings if self.settings else ())]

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
        return any(x != "constant" for x in self.inputs.roles.values())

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
        return replace(self, failure=_failure(self.model, specs, self.corners))

    def only(self, event: Event) -> Self:
        """Return the problem whose failure is another event on these leaves, or one of them."""
        alone = _errors(self.model, self.event.specs).applied_to(self.event.only(event))
        return replace(self, failure=SystemFailure.of(self.model, alone))

    def at(self, corners: Sequence[Corner]) -> Self:
        """Return the problem at some of its corners. With none, a point keeps its own settings."""
        return replace(self, corners=tuple(corners)).with_specs(self.event.specs)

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
        places, runs = self.places, self.model.runs
        names = [places[column] for column in self.columns]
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

    def check_varies(self) -> None:
        """Refuse inputs that are all constant, for an analysis of how parts differ."""
        if not self.varies:
            raise InputError(
                "inputs: they are all constant, so every part is the same. Give one a law; or for "
                "a single point, use model.predict."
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
        """Shift points in the order of `inputs`, complete them, and order them for the model.

        They get the held values, and the settings of the first corner.
        """
        if self.shift is not None:
            sample = sample + self.shift
        if self.held or self.settings:
            sample = concatenate([sample, self._added.to(sample)], -1)
        return self._ordered(sample)

    def as_given(self, sample: Tensor) -> Tensor:
        """Shift and complete `m x D` points of the `inputs`, in the order of the `given` ones."""
        if self.shift is not None:
            sample = sample + self.shift
        if not self.held or self.given is None:
            return sample
        places = [self.places.index(name) for name in self.given.names]
        return concatenate([sample, self._added.to(sample)], -1)[:, places]

    @cached_property
    def _added(self) -> Tensor:
        values = [*self.held.values(), *(self.settings.values[0] if self.settings else ())]
        return torch.tensor(values, dtype=torch.float64, device=self.device)

    def trial_points(self) -> Tensor:
        """Return a few parts at each corner, in the model's order, `parts x corners x D`.

        A held input varies over the range of its runs, or without runs as its law says.
        """
        parts = self.inputs.sample(TRIAL_PARTS, device=self.device)
        shares = torch.linspace(0, 1, TRIAL_PARTS, dtype=parts.dtype, device=self.device)[:, None]
        for name in self.held:
            runs = None if self.model.batch_shape else self.runs_of(name)
            values = shares if runs is None else runs.min().lerp(runs.max(), shares)
            if runs is None and self.given is not None and name in self.given.names:
                sample = self.given.sample(TRIAL_PARTS, device=self.device)
                values = sample[:, self.given.names.index(name), None]
            parts = torch.cat([parts, values], -1)
        settings = parts.new_tensor(self.settings.values if self.settings else [[]])
        return self._ordered(concatenate([parts[:, None], settings], -1))

    def _ordered(self, points: Tensor) -> Tensor:
        """Map points in the order of the `places` to the model's order, and to its codes."""
        if self.columns == list(range(points.shape[-1])) and not self.codes:
            return points
        points = points[..., self.columns]
        for column, codes in self.codes.items():
            points[..., column] = codes[points[..., column].round().long().clamp(0, len(codes) - 1)]
        return points


def _with_settings(inputs: Inputs, settings: Corners | None, count: int) -> Tensor:
    """Return `count` points of the inputs, at the first corner if there are any."""
    sample = inputs.sample(count)
    return concatenate([sample, sample.new_tensor([settings.values[0] if settings else ()])], -1)


def _failure(model: PredictiveModel, specs: Specs, corners: Sequence[Corner]) -> SystemFailure:
    errors = _errors(model, specs)

    def at(corner: Corner | None) -> FailureEvent:
        outputs = model.output_names, model.output_count
        event = FailureEvent.of(specs, *outputs, errors.lacking, corner)
        return with_coupling(event, model.coupled if _is_one_study(specs) else (), errors.lacking)

    event = FailureEvent.at_any({x.name: at(x) for x in corners}) if corners else at(None)
    return SystemFailure.of(model, errors.applied_to(event))


def _errors(model: PredictiveModel, specs: Specs) -> Errors:
    """Return what links the errors. Coupled outputs of a batch are integrated apart instead."""
    lacking = {} if model.runs is None else lacking_outputs(model.runs.gaps)
    if model.coupling.numel() and not model.batch_shape and _is_one_study(specs):
        return Errors(model.coupling, lacking)
    alone = torch.eye(model.output_count, dtype=torch.float64, device=model.device)
    return Errors(alone.expand(2, -1, -1), lacking)


def _is_one_study(specs: Specs) -> bool:
    return not any(torch.is_tensor(x) for spec in each_spec(specs) for x in spec.limits())
